"""What all Lightning modules and data modules here share."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import lightning
import torch

from enhtorch.errors import InputError
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.runtime.workers import worker_count
from enhtorch.training.batches import seed_from
from enhtorch.training.extraction import Extractor
from enhtorch.training.settings import check_settings
from enhtorch.version import __version__


class Data(lightning.LightningDataModule):
    """The base of the data modules. Its `record` says what it holds, and goes into the weights file."""

    record: dict[str, Any]

    def __init__(self, cache: str, validation_share: float, seed: int) -> None:
        super().__init__()
        check_settings(validation_share=validation_share, seed=seed)
        self.cache, self.validation_share, self.seed = Path(cache).expanduser(), validation_share, seed

    @property
    def extractor(self) -> Extractor:
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        return Extractor(self.cache, device, worker_count())


D = TypeVar("D", bound=Data)


class Training(lightning.LightningModule, Generic[D]):
    """A module that ends by writing the file `output`.

    Attributes:
        data_types: the data modules that it can train on.
        monitor: the figure of validation by which the best checkpoint is chosen. An SRCC is better when it
            is higher, and any other figure when it is lower.
    """

    data_types: ClassVar[tuple[type[Data], ...]]
    monitor: ClassVar[str]

    def __init__(self, output: str, settings: dict[str, Any], inputs: Iterable[str | None] = ()) -> None:
        super().__init__()
        check_settings(**settings)
        refuse_inputs([output], [Found(path) for path in inputs if path])
        self.output, self.settings = output, settings

    @property
    def data(self) -> D:
        data: Any = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, self.data_types):
            wanted = " or ".join(kind.__name__ for kind in self.data_types)
            raise InputError(f"{type(self).__name__} needs the data {wanted}, not {type(data).__name__}")
        return data  # type: ignore[return-value]

    @property
    def record(self) -> dict[str, Any]:
        return {"enhtorch": __version__, **self.data.record, **self.settings}

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        """Seed by the step, so that noise and dropout depend neither on the rank nor on a restart."""
        torch.manual_seed(seed_from(self.data.seed, self.current_epoch, batch_idx))

    def log_validation(self, figures: dict[str, Any]) -> None:
        named = {f"validation_{name}": value for name, value in figures.items()}
        self.log_dict(named, prog_bar=True, sync_dist=True, batch_size=1)

    def with_warmup(self, optimiser: torch.optim.Optimizer) -> dict[str, Any]:
        """Give an optimiser a warm-up over a tenth of the steps, and then a linear decay."""
        steps = max(4, int(self.trainer.estimated_stepping_batches))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: max(0, min(10 * (step + 1), steps - step) / steps)
        )
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def adamw(self, parameters: Iterable[Any]) -> dict[str, Any]:
        rate, decay = self.settings["learning_rate"], self.settings["weight_decay"]
        return self.with_warmup(torch.optim.AdamW(parameters, rate, weight_decay=decay))
