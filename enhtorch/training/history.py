"""What a run leaves to watch: a row of figures for each epoch, a plot of them, and the best checkpoint."""

import csv
import io
import math
import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from enhtorch.errors import MissingExtraError
from enhtorch.io.atomic import write_whole
from enhtorch.jobs.reports.figures import figure

_PANEL = (4.0, 3.2)  # The width and height of one figure's plot, in inches.


class History(lightning.Callback):
    """It writes metrics.csv after each epoch, and metrics.png at the end.

    Its rows are part of each checkpoint, so a resumed run keeps them. Lightning's CSVLogger would lose them.
    """

    def __init__(self, folder: Path, best_checkpoint: str) -> None:
        self.folder, self.best_checkpoint = folder, best_checkpoint
        self.rows: list[dict[str, float]] = []
        self._validation: dict[str, float] = {}
        self._total: Tensor | float = 0.0
        self._steps = 0

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows = state["rows"]

    def on_train_batch_end(self, trainer: lightning.Trainer, module: Any, outputs: Any, *_: Any) -> None:
        if outputs and "loss" in outputs:  # The sum stays on the device, so no step waits for it.
            self._total = self._total + outputs["loss"].detach().float() * trainer.accumulate_grad_batches
            self._steps += 1

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        logged = trainer.callback_metrics.items()
        self._validation = {name: float(value) for name, value in logged if name.startswith("validation_")}

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        row: dict[str, float] = {"epoch": trainer.current_epoch + 1, "step": trainer.global_step}
        if self._steps:
            row["loss"] = float(trainer.strategy.reduce(torch.as_tensor(self._total / self._steps)))
        self.rows = [earlier for earlier in self.rows if earlier["epoch"] < row["epoch"]]
        self.rows.append(row | self._validation)
        self._validation, self._total, self._steps = {}, 0.0, 0
        if trainer.is_global_zero:
            self._write_table()
        if trainer.strategy.broadcast(self._best_row(getattr(module, "monitor", "")) is self.rows[-1]):
            trainer.save_checkpoint(self.best_checkpoint, weights_only=False)

    def on_fit_end(self, trainer: lightning.Trainer, module: Any) -> None:
        """Draw the plot. The weights are written after this, so a failure here must not raise an error."""
        if trainer.is_global_zero and self.rows:
            self._write_table()
            try:
                self._plot(getattr(module, "monitor", ""))
            except MissingExtraError as error:
                warnings.warn(f"drew no metrics.png: {error}", stacklevel=1)

    def _best_row(self, monitor: str) -> dict[str, float] | None:
        rows = [row for row in self.rows if math.isfinite(row.get(monitor, math.nan))]
        return (max if monitor.endswith("srcc") else min)(rows, key=lambda row: row[monitor], default=None)

    def _columns(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row))

    def _write_table(self) -> None:
        writer = csv.DictWriter(text := io.StringIO(), self._columns(), lineterminator="\n")
        writer.writeheader()
        for row in self.rows:
            writer.writerow({name: f"{v:.6g}" if isinstance(v, float) else v for name, v in row.items()})
        write_whole(self.folder / "metrics.csv", text.getvalue().encode())

    def _plot(self, monitor: str) -> None:
        if not (names := self._columns()[2:]):
            return
        with figure(self.folder / "metrics.png", _PANEL[0] * len(names), _PANEL[1]) as drawing:
            for axes, name in zip(drawing.subplots(1, len(names), squeeze=False)[0], names):
                axes.plot(*zip(*((row["epoch"], row[name]) for row in self.rows if name in row)), marker=".")
                axes.set(xlabel="epoch", title=name)
                axes.locator_params("x", integer=True, min_n_ticks=1)
                if name == monitor and (best := self._best_row(monitor)):
                    axes.plot(best["epoch"], best[name], "o", label=f"best: {best[name]:.4g}")
                    axes.legend()
