"""Which errors turn a kernel off."""

import pytest
import torch
from support import small_batch
from torch import nn

import enhtorch
from enhtorch.ops.backend import KERNELS, failed_kernels

DARK = small_batch(32, 40) / 1000


class Model(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.layer, self.loss = nn.Conv2d(3, 3, 1), getattr(enhtorch, name)()
        self.layer.weight.data, self.layer.bias.data = (
            2 * torch.eye(3)[..., None, None],
            torch.full((3,), 0.0625),
        )

    def forward(self, dark):
        return self.loss(self.layer(dark), dark)


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt, TimeoutError, torch.OutOfMemoryError, MemoryError, "once"]
)
def test_only_its_own_failure_turns_a_kernel_off(name, error, monkeypatch):
    loss = Model(name)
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
