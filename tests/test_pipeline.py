"""What the pipeline does for a GPU, as far as mocks and the CPU can show it."""

import contextlib
import resource
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from support import (
    TORCHRUN,
    command,
    finish,
    gradient,
    read_rows,
    refusal,
    rows_of,
    save,
    small,
    small_batch,
    start,
)
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import enhtorch
from enhtorch.enhance.files import FileEnhancer
from enhtorch.ops.constants import constant
from enhtorch.runtime import batches, devices, workers
from enhtorch.training.extraction import measure_photos
from enhtorch.training.synthesis import SyntheticRecipe

CPU, CARD = torch.device("cpu"), torch.device("cuda", 0)


class Operations(TorchDispatchMode):
    """Notes each operation that has a tensor, with the devices of its tensors."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        tensors = [leaf for leaf in tree_leaves((arguments, result)) if isinstance(leaf, torch.Tensor)]
        self.seen |= {(str(function), tensor.device.type) for tensor in tensors}
        return result


def tight(module, most):
    """The module runs out of memory on more than `most` images. The list gets each batch's size."""
    sizes = []

    def check(module, inputs):
        sizes.append(len(inputs[0]))
        if len(inputs[0]) > most:
            raise RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")

    module.register_forward_pre_hook(check)
    return sizes


def test_workers_use_no_shared_memory(monkeypatch):
    for name in ("_share_fd_cpu_", "_share_filename_cpu_"):
        monkeypatch.setattr(torch.UntypedStorage, name, mock.Mock(side_effect=OSError("/dev/shm is full")))
    results = list(workers.ordered_map(torch.neg, torch.arange(6.0).split(1), 2))
    assert torch.cat(results).tolist() == [0, -1, -2, -3, -4, -5] and not results[0].is_shared()


def test_decoding_workers_need_few_file_descriptors():
    for i in range(150):
        save(f"many/{i:03}.bmp", small()[..., :16, : 16 + i % 100])
    program = "from enhtorch.scoring.files import FileScorer as F; F.decodes_only = True\n"
    program += "from enhtorch.cli import main; main(['score', 'many', '--workers', '2'])"
    process = start("-c", program, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert [row["error"] for row in rows_of(finish(process)[0])] == [""] * 150


def test_decoding_workers_and_compile_give_the_same_table(photos, monkeypatch):
    for i in range(8):
        save(f"same/{i}.png", small() // (i + 1))
    Path("same/bad.png").write_text("<html>")
    expected, compile_, graphs = command("score", "same", status=1).stdout, torch.compile, []

    def eagerly(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda model, **options: compile_(model, backend=eagerly, **options)
    )
    actual = command("score", "same", "--compile", "--workers", 2, status=1).stdout
    for own, right in zip(rows_of(actual), rows_of(expected), strict=True):
        assert own["error"] == right["error"] and float(own["score"] or 0) == pytest.approx(
            float(right["score"] or 0), abs=5e-4
        )
    assert len(graphs) == 1


def test_batches_follow_the_cards_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 0)
    sizes = []
    for free in (0, 1e9, 4e9, 80e9):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device, free=free: (int(free), int(80e9)))
        sizes.append(devices.default_batch_pixels(CARD))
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
    monkeypatch.setattr(torch.backends.cuda, "cufft_plan_cache", {CARD: plans, 0: plans})
    for name, value in {
        "is_initialized": True,
        "device_count": 1,
        "memory_reserved": 1,
        "empty_cache": None,
    }.items():
        monkeypatch.setattr(torch.cuda, name, mock.Mock(return_value=value))
    devices.cap_fft_plans(CARD)
    devices.release_memory()
    assert plans.max_size == 32 and plans.clear.called


@pytest.mark.parametrize("count", [0, 2])
def test_enhance_batches_on_the_device_and_recovers_from_low_memory(count):
    for i in range(4):
        save(f"in/{i}.png", small_batch()[i : i + 1] // 3)
    Path("in/4.png").write_text("<html>")
    worker = FileEnhancer(enhtorch.BOIEM("paper"), CPU, False, 10**6, count)
    expected = list(worker.rows((f"in/{i}.png", Path(f"single/{i}.png")) for i in range(5)))
    sizes = tight(worker.enhancer.metric, 2)
    rows = list(worker.in_stages((f"in/{i}.png", Path(f"out/{i}.png")) for i in range(5)))
    assert set(sizes) == {4, 2} and [bool(row["error"]) for row in rows] == [False] * 4 + [True]
    assert [row["score_after"] for row in rows[:4]] == pytest.approx(
        [row["score_after"] for row in expected[:4]], abs=1e-3
    )


def test_a_large_photo_is_rendered_in_strips_on_a_gpu():
    tuner, heights = enhtorch.BOIEM(), []
    tuner._map = lambda image, curve: heights.append(image.shape[2]) or image
    tuner.apply_curves(torch.empty(1, 3, 4000, 6000, device="meta"), torch.empty(1, 256, device="meta"))
    assert sum(heights) == 4000 and max(heights) * 6000 <= 2**22


def test_training_loads_in_workers_and_measures_batches_on_the_device(photos):
    recipe, places = SyntheticRecipe("biqme", {"gamma": 3}, 0, 64), []
    sizes, measure = tight(recipe.features, 2), recipe.measure
    recipe.measure = lambda *given: places.append(given[-1].type) or measure(*given[:-1], CPU)
    results = measure_photos(recipe, "photos", "cache", torch.device("meta"), 2, False)
    assert places == ["meta"] * 4 and set(sizes) == {4, 2} and results[0].rows.shape == (4, 19)


def test_ranks_take_the_first_ones_files(photos):
    Path("rank.py").write_text(
        "import os; from enhtorch.cli import main\n"
        "main(['score', 'photos' if os.environ['RANK'] == '0' else 'photos/coffee.png',"
        " '--output', 'out.csv', '--batch-megapixels', '0.01'])"
    )
    finish(start(*TORCHRUN, "rank.py"))
    assert [row["path"] for row in read_rows("out.csv")] == list(photos)


@contextlib.contextmanager
def cards(ones):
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
    with cards(mock.MagicMock()) as set_device:
        assert devices.pick_device() == torch.device("cuda", 2)
    set_device.assert_called_once_with(torch.device("cuda", 2))


def test_a_card_that_is_too_old_is_passed_over_or_named(photos):
    def ones(*size, device="cpu", right=torch.ones, **options):
        if torch.device(device).type == "cuda":
            raise RuntimeError("no kernel image is available")
        return right(*size, device=device, **options)

    with cards(ones):
        with pytest.warns(UserWarning, match="no kernel image.*Going on with the CPU"):
            assert devices.pick_device() == CPU
        assert "--device cpu" in refusal("score", "photos", "--device", "cuda")


@pytest.mark.parametrize("kind", [enhtorch.BIQMELoss, enhtorch.BIQMEPlusLoss])
def test_a_step_has_no_cpu_operation_that_a_cuda_graph_would_lose(kind):
    loss, images = kind(), torch.empty(2, 3, 340, 400, device="meta")
    gradient(loss, images, images)
    with Operations() as operations:
        gradient(loss, images, images)
    assert {place for _, place in operations.seen} == {"meta"}


def test_a_capture_fills_no_cache_and_keeps_what_it_reads(monkeypatch):
    lookup = constant(maxsize=1)(lambda size: torch.zeros(size))
    before = lookup(1)
    with monkeypatch.context() as capture:
        capture.setattr("enhtorch.ops.constants.is_capturing", lambda: True)
        assert lookup(1) is before and lookup(2) is not lookup(2)
    lookup(3)
    assert id(before) in enhtorch.ops.constants._in_graphs


def test_short_side_needs_no_antialiased_bicubic_on_a_gpu():
    with Operations() as operations:
        gradient(enhtorch.BIQME(short_side=32), torch.empty(1, 3, 50, 70, device="meta"))
    assert operations.seen and not any("upsample" in name for name, _ in operations.seen)


def test_workers_keep_to_the_quota_and_to_the_job(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    monkeypatch.setattr(workers, "_free_memory", lambda: 1e12)
    assert [workers.worker_count(None, most) for most in (None, 2, 1)] == [3, 2, 0]
    assert [workers.worker_count(8, most) for most in (None, 2)] == [8, 2]


def test_benchmark_prints_errors_and_times():
    out = command("benchmark", "--size", 48, 40, "--rounds", 1).stdout
    assert all(
        word in out
        for word in (
            torch.__version__,
            "BIQMEPlusLoss, gradient",
            "AutoEnhance",
            "FFT floor",
            "all values agree",
        )
    )


def test_benchmark_fails_if_values_differ(monkeypatch):
    pytest.importorskip("enhtorch.kernels.cpu")
    kernel = enhtorch.ops.backend.KERNELS["cpu"]["contrast_energies"]
    monkeypatch.setattr(kernel, "run", lambda rgb, right=kernel.run: right(rgb / 2))
    assert (
        "wrong: BIQME, score on cpu"
        in command("benchmark", "--size", 48, 40, "--rounds", 0, "--device", "cpu", status=1).stdout
    )
