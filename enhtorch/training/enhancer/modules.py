"""The Lightning module that trains AutoEnhance's network and writes its file."""

import copy
from typing import Any

import lightning
import torch
from torch import Tensor

from enhtorch.enhance import pipeline
from enhtorch.enhance.network import SettingsNetwork
from enhtorch.enhance.sliders import settings_for
from enhtorch.enhance.view import tones_of
from enhtorch.errors import InputError
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.training.enhancer.data import DamagedPhotos
from enhtorch.training.enhancer.muon import Muon
from enhtorch.training.modules import with_warmup
from enhtorch.version import __version__

_LEAST_SQUARE = 1e-6  # An error of a quarter of a level is only rounding.
_OPEN_GATE = 2.0  # At this logit the gate is nearly open, and still has a gradient.


class EnhancerTraining(lightning.LightningModule):
    """AutoEnhance's network, trained by Muon through the stages that it sets.

    The loss is the logarithm of each image's RMS error. Where a photo may be finished or spoilt, that makes
    the network decide, where a plain error would make it change the photo by half.

    Args:
        output: the file to write.
        init: a file to start from, or auto-enhance for the shipped network. If null, it starts afresh.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: the share of each weight that a step takes off, over the rate.
        tolerance: this is added to each error before its logarithm is taken. Less makes it more decided.
    """

    def __init__(
        self,
        output: str = "runs/auto-enhance.safetensors",
        init: str | None = None,
        learning_rate: float = 4e-3,
        weight_decay: float = 0.05,
        tolerance: float = 0.12,
    ) -> None:
        super().__init__()
        if not (learning_rate > 0 and weight_decay >= 0 and tolerance > 0):
            raise InputError("learning_rate and tolerance must be above 0, and weight_decay at least 0")
        refuse_inputs([output], [Found(init)] if init else [])
        self.output, self.network = output, SettingsNetwork() if init is None else SettingsNetwork.load(init)
        self.network.train().requires_grad_().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.settings = {"learning_rate": learning_rate, "weight_decay": weight_decay, "tolerance": tolerance}
        self.start = None if init is None else self.network.checksum()

    @property
    def data(self) -> DamagedPhotos:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), DamagedPhotos):
            raise InputError("EnhancerTraining needs the data DamagedPhotos")
        return data

    def setup(self, stage: str) -> None:
        """Lightning loads any checkpoint after this, so a resumed run keeps the gate that it has learnt."""
        self.record = {"enhtorch": __version__, **self.data.record, **self.settings, "init": self.start}
        if "pairs" in self.data.examples.counts:
            self._open_gate()

    def configure_optimizers(self) -> Any:
        rate, decay = self.settings["learning_rate"], self.settings["weight_decay"]
        return with_warmup(self, Muon(self.network.parameters(), rate, decay))

    @torch.no_grad()
    def _open_gate(self) -> None:
        """Forget which photos to leave alone, since a closed gate passes no gradient to learn from."""
        weight, bias = self.network.perceptron[-1].parameters()
        weight[-1], bias[-1] = 0, _OPEN_GATE

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # One pixel in sixteen is enough to measure an error of tone.
        before, after, counts = (images[..., ::4, ::4].contiguous() for images in batch)
        tones = tones_of(batch[0])
        result, _ = pipeline.preview(before, settings_for(self.network(tones), tones))
        errors = safe_sqrt(((result - after).square() * counts).mean((1, 2, 3)), _LEAST_SQUARE)
        self.log("error", errors.mean(), prog_bar=True, batch_size=len(errors))
        return (errors + self.settings["tolerance"]).log().mean()

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            copy.deepcopy(self.network).cpu().save(self.output, self.record | {"steps": self.global_step})
            print(f"wrote {self.output}")
