"""The Lightning module that trains AutoEnhance's network and writes its file."""

import copy
from typing import Any

import lightning
from torch import Tensor

from enhtorch.enhance import pipeline
from enhtorch.enhance.network import SettingsNetwork
from enhtorch.errors import InputError
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.training.enhancer.data import DamagedPhotos
from enhtorch.training.modules import adamw_with_warmup
from enhtorch.version import __version__


class EnhancerTraining(lightning.LightningModule):
    """AutoEnhance's network, trained through the stages that it sets.

    The loss is the logarithm of each image's L1 error. Where a photo may be finished or spoilt, that makes
    the network decide, where a plain error would make it change the photo by half.

    Args:
        output: the file to write.
        init: a file to start from, or auto-enhance for the shipped network. If null, it starts afresh.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: AdamW's weight decay.
        tolerance: this is added to each error before its logarithm is taken. Less makes it more decided.
    """

    def __init__(
        self,
        output: str = "runs/auto-enhance.safetensors",
        init: str | None = None,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.05,
        tolerance: float = 0.07,
    ) -> None:
        super().__init__()
        if not (learning_rate > 0 and weight_decay >= 0 and tolerance > 0):
            raise InputError("learning_rate and tolerance must be above 0, and weight_decay at least 0")
        refuse_inputs([output], [Found(init)] if init else [])
        self.output, self.network = output, SettingsNetwork() if init is None else SettingsNetwork.load(init)
        self.network.train()
        self.settings = {"learning_rate": learning_rate, "weight_decay": weight_decay, "tolerance": tolerance}
        self.start = None if init is None else self.network.checksum()

    @property
    def data(self) -> DamagedPhotos:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), DamagedPhotos):
            raise InputError("EnhancerTraining needs the data DamagedPhotos")
        return data

    def configure_optimizers(self) -> Any:
        self.record = {"enhtorch": __version__, **self.data.record, **self.settings, "init": self.start}
        if "pairs" in self.data.examples.counts:
            self.network.open_gate()
        return adamw_with_warmup(self, self.network.parameters())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        # One pixel of each of the thumbnail's cells is enough to measure an error of tone.
        before, after, counts = (images[..., ::2, ::2].contiguous() for images in batch)
        result, _ = pipeline.preview(before, self.network(batch[0]))
        errors = ((result - after).abs() * counts).mean((1, 2, 3))
        self.log("error", errors.mean(), prog_bar=True, batch_size=len(errors))
        return (errors + self.settings["tolerance"]).log().mean()

    def on_fit_end(self) -> None:
        if self.trainer.is_global_zero:
            copy.deepcopy(self.network).cpu().save(self.output, self.record | {"steps": self.global_step})
            print(f"wrote {self.output}")
