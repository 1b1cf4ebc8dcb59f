"""The Lightning module that trains AutoEnhance's network and writes its file."""

import copy
from typing import Any

import torch
from torch import Tensor

from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.network import SettingsNetwork
from enhtorch.enhance.auto.sliders import settings_for
from enhtorch.enhance.auto.view import tones_of
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.training.base import Training
from enhtorch.training.enhancer.data import DamagedPhotos
from enhtorch.training.enhancer.muon import Muon

_LEAST_SQUARE = 1e-6  # An error of a quarter of a level is only rounding.
_OPEN_GATE = 2.0  # At this logit the gate is nearly open, and still has a gradient.


class EnhancerTraining(Training[DamagedPhotos]):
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

    data_types = (DamagedPhotos,)
    monitor = "validation_error"

    def __init__(
        self,
        output: str = "runs/auto-enhance.safetensors",
        init: str | None = None,
        learning_rate: float = 4e-3,
        weight_decay: float = 0.05,
        tolerance: float = 0.12,
    ) -> None:
        settings = {"learning_rate": learning_rate, "weight_decay": weight_decay, "tolerance": tolerance}
        super().__init__(output, settings, [init])
        self.network = SettingsNetwork() if init is None else SettingsNetwork.load(init)
        self.network.train().requires_grad_().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.start = None if init is None else self.network.checksum()

    def setup(self, stage: str) -> None:
        """Lightning loads any checkpoint after this, so a resumed run keeps the gate that it has learnt."""
        if "pairs" in self.data.counts:
            self._open_gate()

    def configure_optimizers(self) -> Any:
        rate, decay = self.settings["learning_rate"], self.settings["weight_decay"]
        return self.with_warmup(Muon(self.network.parameters(), rate, decay))

    @torch.no_grad()
    def _open_gate(self) -> None:
        """Forget which photos to leave alone, since a closed gate passes no gradient to learn from."""
        weight, bias = self.network.perceptron[-1].parameters()
        weight[-1], bias[-1] = 0, _OPEN_GATE

    def _errors(self, before: Tensor, after: Tensor, counts: Tensor) -> Tensor:
        tones = tones_of(before)
        # One pixel in sixteen is enough to measure an error of tone.
        before, after, counts = (images[..., ::4, ::4].contiguous() for images in (before, after, counts))
        result, _ = pipeline.preview(before, settings_for(self.network(tones), tones))
        return safe_sqrt(((result - after).square() * counts).mean((1, 2, 3)), _LEAST_SQUARE)

    def training_step(self, batch: list[Any]) -> Tensor:
        *examples, weight = batch
        errors = self._errors(*examples)
        self.log("error", errors.mean(), prog_bar=True, batch_size=len(errors))
        return weight * (errors + self.settings["tolerance"]).log().mean()

    def validation_step(self, batch: list[Any]) -> None:
        *examples, weight = batch
        self.log_validation({"error": weight * self._errors(*examples).mean()})

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            record = self.record | {"init": self.start, "steps": self.global_step}
            copy.deepcopy(self.network).cpu().save(self.output, record)
            print(f"wrote {self.output}")
