"""Choosing a GPU and keeping within its memory, as far as mocks and the CPU can show it."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from fake_devices import CPU, GPU, Operations, tight
from support import (
    ROOT,
    gradient,
    refusal,
    save,
    small,
)
from torch.testing import assert_close

import enhtorch
from enhtorch.runtime import batches, devices


def test_batches_follow_the_cards_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
    sizes = []
    for free in (0, 1e9, 4e9, 80e9):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (int(free), int(80e9)))
        sizes.append(devices.default_batch_pixels(GPU))
    assert sizes == [250_000, 2_000_000, 8_000_000, 16_000_000]


def test_cuffts_errors_halve_the_batch_and_other_errors_do_not():
    for i in range(5):
        save(f"{i}.png", small() // (i + 1))
    metric, paths = enhtorch.BIQME(), [f"{i}.png" for i in range(5)]
    expected, sizes = enhtorch.score_images(paths, device="cpu"), tight(metric, 2)
    assert_close(enhtorch.score_images(paths, metric, device="cpu"), expected)
    assert sizes == [5, 2, 3, 1, 2]
    with pytest.raises(RuntimeError, match="illegal"):
        list(batches.within_memory(mock.Mock(side_effect=RuntimeError("illegal address")), 4))


def test_the_fft_plans_are_capped_and_released(monkeypatch):
    plans = SimpleNamespace(max_size=4096, clear=mock.Mock())
    monkeypatch.setattr(torch.backends.cuda, "cufft_plan_cache", {GPU: plans, 0: plans})
    for name, value in {
        "is_initialized": True,
        "device_count": 1,
        "memory_reserved": 1,
        "empty_cache": None,
    }.items():
        monkeypatch.setattr(torch.cuda, name, mock.Mock(return_value=value))
    with devices.few_fft_plans(GPU):
        devices.release_memory()
        assert plans.max_size == 128 and plans.clear.called
    assert plans.max_size == 4096


@contextlib.contextmanager
def gpus(ones):
    with (
        mock.patch.multiple(
            torch.cuda,
            is_available=lambda: True,
            device_count=lambda: 4,
            current_device=lambda: 0,
            set_device=mock.DEFAULT,
        ) as made,
        mock.patch.object(torch, "ones", ones),
    ):
        yield made["set_device"]


def test_each_rank_sets_its_own_card(monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "2")
    with gpus(mock.MagicMock()) as set_device:
        assert devices.pick_device() == torch.device("cuda", 2)
    set_device.assert_called_once_with(torch.device("cuda", 2))


def test_a_card_that_is_too_old_is_passed_over_or_named(photos):
    def ones(*size, device="cpu", right=torch.ones, **options):
        if torch.device(device).type == "cuda":
            raise RuntimeError("no kernel image is available")
        return right(*size, device=device, **options)

    with gpus(ones):
        with pytest.warns(UserWarning, match="no kernel image.*Going on with the CPU"):
            assert devices.pick_device() == CPU
        assert "--device cpu" in refusal("score", "photos", "--device", "cuda")


def test_short_side_needs_no_antialiased_bicubic_on_a_gpu():
    with Operations() as operations:
        gradient(enhtorch.BIQME(short_side=32), torch.empty(1, 3, 50, 70, device="meta"))
    assert operations.seen and not any("upsample" in name for name, _ in operations.seen)


def test_a_forked_process_loads_a_scorer_of_its_own(monkeypatch):
    scorers, batch = [enhtorch.Scorer(), enhtorch.Scorer(enhtorch.BIQME())], {"image": [small()[0]]}
    picked = mock.Mock(return_value=CPU)
    monkeypatch.setattr("enhtorch.jobs.score.scorer.pick_device", picked)
    for process, loads in ((-1, 2), (-1, 2), (-2, 4)):
        monkeypatch.setattr("os.getpid", lambda process=process: process)
        assert all(scorer(batch)["error"] == [""] for scorer in scorers) and picked.call_count == loads


def test_no_part_of_the_library_reseeds_the_gpu():
    """torch.manual_seed seeds every device, and fork_rng(devices=[]) restores only the CPU."""
    sources = {path.name: path.read_text() for path in (ROOT / "enhtorch").rglob("*.py")}
    assert not [name for name, text in sources.items() if "fork_rng" in text and "torch.manual_seed" in text]


@pytest.mark.parametrize("name", ["Denoise", "WhiteBalance", "Levels", "LiftShadows", "AGCWD", "RICE"])
def test_a_layers_gradient_does_not_wait_for_the_device(name):
    with Operations() as operations:
        gradient(getattr(enhtorch, name)().to("meta"), torch.empty(1, 3, 50, 70, device="meta"))
    waiting = ("aten.prod", "aten.cumprod", "aten.nonzero", "aten._local_scalar_dense")
    assert not [operation for operation, _ in operations.seen if operation.startswith(waiting)]
