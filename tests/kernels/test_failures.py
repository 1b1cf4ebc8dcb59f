"""Which errors turn a kernel off."""

import pytest
import torch
from support import small_batch

import enhtorch
from enhtorch.ops.backend import KERNELS, failed_kernels

DARK = small_batch(32, 40) / 1000


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt, TimeoutError, torch.OutOfMemoryError, MemoryError, "once"]
)
@pytest.mark.parametrize("kind", [enhtorch.BIQMELoss, enhtorch.BIQMEPlusLoss])
def test_only_its_own_failure_turns_a_kernel_off(kind, error, monkeypatch):
    loss = kind()
    loss(DARK)
    kernel, calls = KERNELS["cpu"]["contrast_energies"], []

    def disturbed(*arguments, run=kernel.run):
        calls.append(1)
        if error != "once" or len(calls) == 1:
            raise LookupError() if error == "once" else error()
        return run(*arguments)

    monkeypatch.setattr(kernel, "run", disturbed)
    with pytest.raises(LookupError if error == "once" else error):
        loss(DARK)
    assert not failed_kernels()
