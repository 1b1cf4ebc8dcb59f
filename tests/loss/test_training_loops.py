"""The losses in the training loops that users have. Each short run must end where the plain loop ends."""

import functools

import lightning
import pytest
import torch
from support import TESTS, TORCHRUN, finish, small_batch, start
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import enhtorch
from enhtorch.ops.backend import failed_kernels

DARK = small_batch(32, 40) / 1000
STEPS = 2
LOSSES = ("BIQMELoss", "BIQMEPlusLoss", "BIQMEDeepLoss", "GuardedLoss")


@pytest.fixture(params=LOSSES)
def name(request):
    return request.param


class Model(nn.Module):
    def __init__(self, name):
        super().__init__()
        self.layer, self.loss = nn.Conv2d(3, 3, 1), getattr(enhtorch, name)().eval()
        self.layer.weight.data, self.layer.bias.data = (
            2 * torch.eye(3)[..., None, None],
            torch.full((3,), 0.0625),
        )

    def forward(self, dark):
        return self.loss(self.layer(dark), dark)


def optimiser_of(model):
    return torch.optim.SGD(model.parameters(), 0.002)


def trained(model, backward=lambda model: model(DARK).backward(), optimiser=None):
    optimiser = optimiser or optimiser_of(model)
    for _ in range(STEPS):
        optimiser.zero_grad()
        backward(model)
        optimiser.step()
    return model


@functools.cache
def plain_biases(name):
    return Model(name).layer.bias, trained(Model(name)).layer.bias


def assert_as_plain(name, bias, share=0.01):
    start, right = plain_biases(name)
    assert (bias - right).norm() < share * (right - start).norm() and not failed_kernels(), name


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointing(name, reentrant):
    def backward(model):
        checkpoint(model.loss, model.layer(DARK), DARK, use_reentrant=reentrant).backward()

    assert_as_plain(name, trained(Model(name), backward).layer.bias)


def test_gradient_accumulation(name):
    model = trained(Model(name), lambda model: [(model(part) / 2).backward() for part in DARK.chunk(2)])
    assert_as_plain(name, model.layer.bias)


def test_accelerate(name):
    from accelerate import Accelerator

    accelerator, model = Accelerator(cpu=True), Model(name)
    model, optimiser = accelerator.prepare(model, optimiser_of(model))
    assert_as_plain(
        name, trained(model, lambda model: accelerator.backward(model(DARK)), optimiser).layer.bias
    )


@pytest.mark.filterwarnings("ignore")
def test_bf16_true(name):
    seen = []

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model, self.mean = Model(name), enhtorch.MeanScore(enhtorch.BIQMEPlus(validate=False))

        def training_step(self, dark):
            output = self.model.layer(dark)
            # The sum passes 256, where bfloat16 stops counting. That does not depend on the loss.
            for _ in range(150 if name == LOSSES[0] else 1):
                self.mean.update(output[:2, :, :16, :16])
            seen.append((output.detach(), loss := self.model.loss(output, dark)))
            return loss

        def configure_optimizers(self):
            return optimiser_of(self)

    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", precision="bf16-true", max_steps=STEPS, **quiet)
    trainer.fit(module := Module(), torch.utils.data.DataLoader(DARK.repeat(STEPS, 1, 1, 1), 4))
    for output, loss in seen:
        assert output.dtype == torch.bfloat16
        assert_close(loss, Model(name).loss(output.float(), DARK.bfloat16().float()))
    scores = torch.cat([enhtorch.BIQMEPlus()(output[:2, :, :16, :16]) for output, _ in seen])
    assert_close(module.mean.compute(), scores.mean(), atol=1e-4, rtol=0)
    assert not torch.equal(seen[0][0], seen[1][0])


def test_ddp_and_fsdp_in_two_processes(stand_in_backbone):
    out, _ = finish(start(*TORCHRUN, TESTS / "loss/ddp_user.py", stand_in_backbone))
    assert out.count("agrees") == 2 * len(LOSSES)
