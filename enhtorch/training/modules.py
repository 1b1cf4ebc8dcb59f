"""Lightning modules that fit a head and write its weights file."""

import copy
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.heads import Head, KernelHead, MLPHead, Weights
from enhtorch.training.base import Training
from enhtorch.training.data import FeatureData, RatedImages, SyntheticPhotos
from enhtorch.training.store.rows import Rows

TRIM = 0.01  # Garbage has extreme features, which would squeeze photographs into a corner of the range.
D = TypeVar("D", bound=FeatureData)


def frozen_weights(source: str, head_type: type[Head], argument: str) -> Weights:
    """Load weights whose head can read the stored features. An error names the `argument`."""
    weights = Weights.load(source)
    if not isinstance(weights.head, head_type):
        raise FileError(source, f"holds a {weights.head.kind} head, not a {head_type.kind} one ({argument})")
    if weights.backbone:
        raise FileError(
            source, f"has a fine-tuned backbone, and training starts from a frozen one ({argument})"
        )
    return weights


def on_scale_of(logits: Tensor, ratings: Tensor) -> Tensor:
    """Return the ratings with the mean and the deviation of a head's logits, so that it keeps its scale."""
    standard = (ratings - ratings.mean()) / ratings.std(correction=0).clamp_min(1e-12)
    return logits.mean() + logits.std(correction=0) * standard


class HeadTraining(Training[D]):
    """A module that fits a score's head. With `init`, it starts from the head of those weights."""

    head: Any
    head_type: type[Head]
    monitor = "validation_srcc"

    def __init__(self, output: str, init: str | None, settings: dict[str, Any], *inputs: str | None) -> None:
        super().__init__(output, settings, [init, *inputs])
        self.start = None if init is None else frozen_weights(init, self.head_type, "init")

    def _starting_head(self) -> Any:
        assert self.start is not None
        self._check_features(self.start, "init")
        return copy.deepcopy(self.start.head)

    def _check_features(self, weights: Weights, role: str) -> None:
        if (weights.features, weights.wavelet) != (self.data.features, self.data.wavelet):
            raise InputError(
                f"{role} reads the features {weights.features} ({weights.wavelet} wavelets), "
                f"and the data has {self.data.features} ({self.data.wavelet})"
            )

    def _values(self, function: Callable[[Tensor], Tensor], rows: Rows) -> Tensor:
        """Compute a function of all rows on the module's device, and return its values on the CPU."""
        return rows.map(lambda chunk: function(chunk.to(self.device)).float().cpu())

    def _figures(self) -> dict[str, float]:
        """Return the figures on the held-out scenes."""
        raise NotImplementedError

    def validation_step(self, batch: Any) -> None:
        self.log_validation(self._figures())

    def _finished(self, head: Any) -> None:
        """Make a copy of the head, which is on the CPU, ready to be saved."""

    def _weights(self, head: Head, record: dict[str, Any]) -> Weights:
        return Weights(head, self.data.features, self.data.wavelet, record)

    @torch.no_grad()
    def on_fit_end(self) -> None:
        if not self.trainer.is_global_zero:
            return
        self.eval()
        figures = self._figures() if len(self.data.validation.labels) > 1 else {}
        self._finished(head := copy.deepcopy(self.head).cpu().eval())
        record = self.record | {"init": self.start and self.start.checksum}
        if figures:
            record["validation"] = {name: round(value, 4) for name, value in figures.items()}
        self._weights(head, record).save(self.output)
        verdict = ", ".join(f"{name} {value:.3f}" for name, value in figures.items())
        print(f"wrote {self.output}" + (f"; on held-out scenes: {verdict}" if figures else ""))


class ClosedForm(HeadTraining[D]):
    """A module that solves its whole problem in `setup`, and takes no step. All ranks get one result."""

    def __init__(self, output: str, init: str | None, settings: dict[str, Any]) -> None:
        super().__init__(output, init, settings)
        self.automatic_optimization = False

    def configure_optimizers(self) -> None:
        return None

    def training_step(self, batch: Any) -> None:
        self.trainer.should_stop = True


class Regression(HeadTraining[FeatureData]):
    """A module that trains on standardised labels, and saves the head on the labels' own scale."""

    data_types = (SyntheticPhotos, RatedImages)
    monitor = "validation_mse"

    def _new_head(self, features: Tensor) -> Head:
        raise NotImplementedError

    def setup(self, stage: str) -> None:
        features, labels = self.data.train[:2]
        self.mean, self.spread = float(labels.mean()), float(labels.std(correction=0)) or 1.0
        if self.start is None:
            self.head = self._new_head(features.sample())
            return
        self.head = self._starting_head().train()
        scores = features.map(self.head)
        line = np.linalg.lstsq(np.stack([scores, np.ones(len(scores))], 1), self._standard(labels).numpy())[0]
        self.head.rescale_output(*line.tolist())

    def _standard(self, labels: Tensor) -> Tensor:
        return (labels - self.mean) / self.spread

    def _figures(self) -> dict[str, float]:
        features, labels = self.data.validation[:2]
        scores = self._values(self.head, features) * self.spread + self.mean
        error = float((scores - labels).square().mean())
        return {"srcc": srcc(scores.numpy(), labels.numpy()), "rmse": error**0.5}

    def validation_step(self, batch: Any) -> None:
        figures = self._figures()
        self.log_validation({"mse": figures["rmse"] ** 2, "srcc": figures["srcc"]})

    def _finished(self, head: Any) -> None:
        head.rescale_output(self.spread, self.mean)


class KernelRegression(ClosedForm[FeatureData], Regression):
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

    def _new_head(self, features: Tensor) -> KernelHead:
        head = KernelHead(features.shape[1], self.settings["centres"], self.settings["gamma"])
        head.fit_scaling(features, TRIM)
        head.place_centres(features, self.data.seed)
        return head

    def setup(self, stage: str) -> None:
        super().setup(stage)
        features, labels, weights, scenes = self.data.train
        ridge, discount = self.settings["ridge"], self.settings["scene_discount"]
        self.head.solve(features, self._standard(labels), ridge, weights, scenes, discount)


class MLPRegression(Regression):
    """An MLP head, trained by AdamW.

    Args:
        output: the weights file to write.
        init: weights to fine-tune, or a shipped model's name.
        teacher: weights whose scores replace the labels. Fitted to the labels directly, an MLP learns
            their faults; distilled from a kernel head, it keeps that head's smoothness.
        hidden: the sizes of the hidden layers.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: AdamW's weight decay.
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
        super().__init__(output, init, settings, teacher)
        self.teaching = None if teacher is None else frozen_weights(teacher, Head, "teacher")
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
        return self.adamw(self.head.parameters())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, labels, weights = batch
        noise = torch.randn_like(features) * torch.rand_like(labels)[:, None] * self.settings["jitter"]
        features = features + noise * (self.head.high - self.head.low) / 2
        if self.teacher is not None:
            labels, weights = self.teacher(features), torch.ones_like(weights)
        loss = (weights * (self.head(features) - self._standard(labels)).square()).sum() / weights.sum()
        self.log("loss", loss, prog_bar=True)
        return loss
