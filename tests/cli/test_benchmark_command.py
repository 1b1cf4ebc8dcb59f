"""`enhtorch benchmark`."""

import pytest
import torch
from support import (
    command,
)

import enhtorch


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
