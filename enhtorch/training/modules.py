"""Lightning modules that fit a head and write its weights file."""

import copy
from collections.abc import Iterable
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.heads import Head, KernelHead, MLPHead, Weights
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.training.data import FeatureData
from enhtorch.version import __version__

TRIM = 0.01  # Garbage has extreme features, which would squeeze photographs into a corner of the range.


class Regression(lightning.LightningModule):
    """The head is trained on standardised labels, and is saved on the labels' own scale."""

    head: Head
    head_type: type[Head]

    def __init__(self, output: str, init: str | None, settings: dict[str, Any]) -> None:
        super().__init__()
        self.output, self.settings = output, settings
        self.start = None if init is None else Weights.load(init)
        if self.start is not None and not isinstance(self.start.head, self.head_type):
            raise FileError(
                init, f"holds a {self.start.head.kind} head, and {type(self).__name__} needs another (init)"
            )
        refuse_inputs([output], [Found(init)] if init else [])

    @property
    def data(self) -> FeatureData:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), FeatureData):
            raise InputError(
                f"{type(self).__name__} fits a score's head, and cannot use {type(data).__name__}"
            )
        return data

    def _generator_for(self, step: int) -> torch.Generator:
        """Return random numbers that depend on the seed, the epoch and the step alone."""
        return torch.Generator().manual_seed(hash((self.data.seed, self.current_epoch, int(step))) % 2**32)

    def _new_head(self, features: Tensor) -> Head:
        raise NotImplementedError

    def _check_features(self, weights: Weights, role: str) -> None:
        if (weights.features, weights.wavelet) != (self.data.features, self.data.wavelet):
            raise InputError(
                f"{role} reads the features {weights.features} ({weights.wavelet} wavelets), "
                f"and the data has {self.data.features} ({self.data.wavelet})"
            )

    def setup(self, stage: str) -> None:
        features, labels = self.data.train[:2]
        if labels.ndim > 1:
            raise InputError(
                "SimulatedPhotos is for the model PlusRegression, RatingsAndPairs for DeepRegression, "
                "and EditedPhotos for ToneRegression"
            )
        self.mean, self.spread = float(labels.mean()), float(labels.std(correction=0)) or 1.0
        if self.start is None:
            self.head = self._new_head(features)
            return
        self._check_features(self.start, "init")
        self.head = copy.deepcopy(self.start.head).train()
        scores = self.head(features).detach()
        line = np.linalg.lstsq(np.stack([scores, np.ones(len(scores))], 1), self._standard(labels).numpy())[0]
        self.head.rescale_output(*line.tolist())

    def _standard(self, labels: Tensor) -> Tensor:
        return (labels - self.mean) / self.spread

    def validation_step(self, batch: list[Tensor]) -> None:
        error = (self.head(batch[0]) - self._standard(batch[1])).square().mean() * self.spread**2
        self.log("validation_mse", error, prog_bar=True, sync_dist=True)

    def on_fit_end(self) -> None:
        if not self.trainer.is_global_zero:
            return
        head = copy.deepcopy(self.head).cpu().eval()
        figures, verdict = self._finished(head)
        record = {"enhtorch": __version__, **self.data.record, **self.settings}
        record["init"] = self.start and self.start.checksum
        if figures:
            record["validation"] = {name: round(value, 4) for name, value in figures.items()}
        Weights(head, self.data.features, self.data.wavelet, record).save(self.output)
        print(f"wrote {self.output}" + (f"; on held-out scenes, {verdict}" if figures else ""))

    def _finished(self, head: Any) -> tuple[dict[str, float], str]:
        """Make `head` ready to be saved. Give its figures on held-out scenes, also as text."""
        head.rescale_output(self.spread, self.mean)
        features, labels = self.data.validation[:2]
        if len(labels) < 2:
            return {}, ""
        scores = head(features).detach()
        figures = {
            "srcc": srcc(scores.numpy(), labels.numpy()),
            "rmse": float((scores - labels).square().mean() ** 0.5),
        }
        return figures, "SRCC {srcc:.3f} and RMSE {rmse:.3f} against the labels".format(**figures)


class ClosedForm(Regression):
    """Its `setup` solves the whole problem, so it takes no step."""

    def __init__(self, output: str, init: str | None, settings: dict[str, Any]) -> None:
        super().__init__(output, init, settings)
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any) -> None:
        self.trainer.should_stop = True


def adamw_with_warmup(module: Any, parameters: Iterable[Any]) -> dict[str, Any]:
    """Return AdamW for a module's `settings`, `with_warmup`."""
    rate, decay = module.settings["learning_rate"], module.settings["weight_decay"]
    return with_warmup(module, torch.optim.AdamW(parameters, rate, weight_decay=decay))


def with_warmup(module: Any, optimiser: torch.optim.Optimizer) -> dict[str, Any]:
    """Give a module's optimiser a warm-up over a tenth of the steps, and then a linear decay."""
    steps = max(4, int(module.trainer.estimated_stepping_batches))
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimiser, lambda step: max(0, min(10 * (step + 1), steps - step) / steps)
    )
    return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class KernelRegression(Regression):
    """An RBF kernel head, solved in closed form in one step.

    Args:
        output: the weights file to write.
        init: weights to fine-tune, or a shipped model's name. Their centres and gamma are kept.
        centres: how many k-means centres.
        gamma: the kernel's narrowness.
        ridge: the penalty on the coefficients, or on their change from `init`.
        scene_discount: the share that is forgiven of an error that a whole scene has in common.
    """

    head: KernelHead
    head_type = KernelHead

    def __init__(
        self,
        output: str = "runs/kernel.safetensors",
        init: str | None = None,
        centres: int = 600,
        gamma: float = 0.1,
        ridge: float = 1.5e-4,
        scene_discount: float = 0.8,
    ) -> None:
        super().__init__(
            output,
            init,
            {"centres": centres, "gamma": gamma, "ridge": ridge, "scene_discount": scene_discount},
        )
        if not (centres > 0 and gamma > 0 and ridge > 0 and 0 <= scene_discount <= 1):
            raise InputError("centres, gamma and ridge must be above 0, and scene_discount in [0, 1]")
        self.automatic_optimization = False

    def _new_head(self, features: Tensor) -> KernelHead:
        head = KernelHead(features.shape[1], self.settings["centres"], self.settings["gamma"])
        head.fit_scaling(features, TRIM)
        head.place_centres(features, self.data.seed)
        return head

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: list[Tensor]) -> None:
        """Every process holds all the features, so each solves the whole problem at its first batch."""
        if self.current_epoch == 0 and not self.trainer.should_stop:
            features, labels, weights, scenes = (values.to(self.device) for values in self.data.train)
            ridge, discount = self.settings["ridge"], self.settings["scene_discount"]
            self.head.solve(features, self._standard(labels), ridge, weights, scenes, discount)
        self.trainer.should_stop = True


class MLPRegression(Regression):
    """An MLP head, trained by AdamW.

    Args:
        output: the weights file to write.
        init: weights to fine-tune, or a shipped model's name.
        teacher: weights whose scores replace the labels. Fitted to the labels directly, an MLP learns
            their faults; distilled from a kernel head, it keeps that head's smoothness.
        hidden: the sizes of the hidden layers.
        learning_rate: at the start, after a short warm-up. It then falls to 0.
        weight_decay: AdamW's.
        jitter: the noise added to the features, as a share of half their range.
    """

    head_type = MLPHead

    def __init__(
        self,
        output: str = "runs/mlp.safetensors",
        init: str | None = None,
        teacher: str | None = None,
        hidden: list[int] = [96, 96],  # noqa: B006 (never changed)
        learning_rate: float = 1e-2,
        weight_decay: float = 0.01,
        jitter: float = 0.1,
    ) -> None:
        settings = {
            "hidden": hidden,
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
            "jitter": jitter,
        }
        super().__init__(output, init, settings)
        if not (min(hidden, default=1) > 0 and learning_rate > 0 and weight_decay >= 0 and jitter >= 0):
            raise InputError(
                "hidden and learning_rate must be above 0, and weight_decay and jitter at least 0"
            )
        refuse_inputs([output], [Found(teacher)] if teacher else [])
        self.teaching = None if teacher is None else Weights.load(teacher)
        self.teacher = None if self.teaching is None else self.teaching.head.requires_grad_(False)
        self.settings["teacher"] = self.teaching and self.teaching.checksum

    def setup(self, stage: str) -> None:
        if self.teaching is not None:
            self._check_features(self.teaching, "teacher")
        super().setup(stage)

    def _new_head(self, features: Tensor) -> MLPHead:
        head = MLPHead(features.shape[1], self.settings["hidden"])
        head.fit_scaling(features, TRIM)
        return head

    def configure_optimizers(self) -> Any:
        return adamw_with_warmup(self, self.head.parameters())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, labels, weights, _ = batch
        noise = torch.randn_like(features) * torch.rand_like(labels)[:, None] * self.settings["jitter"]
        features = features + noise * (self.head.high - self.head.low) / 2
        if self.teacher is not None:
            labels, weights = self.teacher(features), torch.ones_like(weights)
        loss = (weights * (self.head(features) - self._standard(labels)).square()).sum() / weights.sum()
        self.log("loss", loss, prog_bar=True)
        return loss
