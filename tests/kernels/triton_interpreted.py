"""Run by test_triton.py with TRITON_INTERPRET=1. On a machine with a GPU, also run it without that."""

import os

import pytest
import torch
from support import gradient, small_batch
from torch.testing import assert_close

import enhtorch
import enhtorch.kernels.triton
from enhtorch.kernels.examples import awkward_images, disagreement
from enhtorch.ops.backend import KERNELS, failed_kernels

DEVICE = torch.device("cpu") if os.environ.get("TRITON_INTERPRET") else torch.device("cuda", 0)
IMAGES = small_batch(33, 41)[:2].to(DEVICE) / 255


@pytest.mark.parametrize("name", KERNELS["triton"])
def test_a_kernel_gives_its_formulas_values_and_gradients_on_odd_strided_input(name):
    images = (
        awkward_images(DEVICE, 67, 63)
        if name in ("median", "largest", "count_levels")
        else awkward_images(DEVICE, 29, 39)
    )
    assert not images.is_contiguous()
    assert disagreement(KERNELS["triton"][name], images) is None


def test_both_losses_run_every_kernel_and_agree_with_plain_torch(monkeypatch):
    ran = set()
    for name, kernel in KERNELS["triton"].items():
        monkeypatch.setattr(kernel, "checked_on", {DEVICE})
        monkeypatch.setattr(kernel, "run", lambda *a, name=name, run=kernel.run: ran.add(name) or run(*a))
    for loss in (enhtorch.BIQMELoss(), enhtorch.BIQMEPlusLoss()):
        ours, right = (
            enhtorch.backend(name)(gradient)(loss, IMAGES, IMAGES / 3) for name in ("triton", "torch")
        )
        assert (ours - right).norm() < 0.02 * right.norm()
    assert ran == set(KERNELS["triton"]) and not failed_kernels()


def test_a_kernel_that_is_wrong_gives_way_with_one_warning(monkeypatch):
    kernel, feature = KERNELS["triton"]["colour_statistics"], enhtorch.features.Colourfulness()
    monkeypatch.setattr(kernel, "run", lambda rgb: 1.01 * kernel.formula(rgb))
    monkeypatch.setattr(kernel, "backward", None)
    monkeypatch.setattr(kernel, "checked_on", set())
    monkeypatch.setattr(kernel, "failed_on", set())
    with (
        enhtorch.backend("triton"),
        pytest.warns(RuntimeWarning, match="colour_statistics.*off by") as caught,
    ):
        values = [feature(IMAGES) for _ in range(2)]
    assert sum("off by" in str(warning.message) for warning in caught) == 1
    assert failed_kernels() == ["colour_statistics"]
    assert_close(values, [enhtorch.backend("torch")(feature)(IMAGES)] * 2)
