"""Lightning modules that fit BIQMEPlus's head, and fine-tune it on ratings."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.features.base import FeatureSet
from enhtorch.features.sets import feature_set
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.plus import DETECTED, MERITS, NAMES, TONE_COLUMNS, PlusHead
from enhtorch.training.data import FeatureData, RatedImages, SyntheticPhotos
from enhtorch.training.modules import TRIM, ClosedForm, HeadTraining, on_scale_of
from enhtorch.training.plus.data import SimulatedPhotos

# These come from `scripts/fit_constants.py plus`, on the tune rows of four rated sets.
_MIX = {"tone": 0.17, "clarity": 0.26, "colour": 0.14, "definition": 0.04, "exposure": 0.38}
# Set by eye: the severity that is free, and the cost of each unit beyond it.
_PENALTIES = {"noise": (0.3, 3.0), "halos": (0.45, 1.8), "harsh": (0.3, 2.8), "oversaturated": (0.5, 2.0)}
_PENALTIES |= {"blocks": (0.45, 2.2), "cast": (0.45, 0.6), "blur": (0.45, 0.5), "flat": (0.45, 0.4)}
_PENALTIES |= {"haze": (0.45, 0.1), "garbage": (0.45, 5.0)}
_INDICES = (
    {"middle_chroma": 9.0, "colour_typical1": 0.6, "colour_typical2": 0.6},
    {
        "sparsity3": 3.3,
        "sparsity4": 3.3,
        "sparsity5": 3.3,
        "peak0": 1.0,
        "peak1": 1.0,
        "contrast_spread": 1.8,
    },
)
_DETECTORS = slice(2, 2 + len(DETECTED))  # The columns of the labels that hold the faults' severities.
_VIEW = -2  # The column that numbers the views of one photo.
_IS_SOURCE = -1  # The column that marks an undamaged sample.
_PLAIN = 0.7  # A fault is plain from this severity.
_CLUSTERED = 9000  # The centres are the k-means of about this many samples.
_UNSEEN = 1e30  # A feature with this range is a constant to every part of the head.


def families() -> dict[str, tuple[str, ...]]:
    """Return the features of each further family, and BIQME's."""
    working, blockiness = feature_set("biqme-plus").families
    assert isinstance(working, FeatureSet)
    further = {type(family).__name__: family.names for family in (*working.families[7:], blockiness)}
    return {"BIQME": NAMES[:17]} | further


class PlusRegression(HeadTraining[SimulatedPhotos]):
    """BIQMEPlus's head. The two kernel parts are solved in closed form, and AdamW trains the detectors.

    Args:
        output: the weights file to write.
        mix: the weights of tone, clarity, colour, definition and exposure. Only their ratios count.
        hidden: the sizes of the detectors' hidden layers.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: AdamW's weight decay.
        jitter: the noise added to the features, as a share of half their range.
        without: a feature family that the head must not see, for an ablation.
    """

    head: PlusHead
    head_type = PlusHead
    data_types = (SimulatedPhotos,)
    monitor = "validation_loss"

    def __init__(
        self,
        output: str = "runs/biqme-plus.safetensors",
        mix: dict[str, float] | None = None,
        hidden: list[int] = [128, 64],  # noqa: B006 (never changed)
        learning_rate: float = 8e-3,
        weight_decay: float = 0.1,
        jitter: float = 0.08,
        without: str | None = None,
    ) -> None:
        mix = _MIX | (mix or {})
        settings = {
            "mix": mix,
            "hidden": hidden,
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
        }
        super().__init__(output, None, settings | {"jitter": jitter, "without": without})
        if set(mix) != set(MERITS) or not any(mix.values()):
            raise InputError(f"mix takes weights, not all 0, for {', '.join(MERITS)}")
        if without is not None and without not in families():
            raise InputError(f"without must be one of {', '.join(families())}, not {without!r}")

    def setup(self, stage: str) -> None:
        features, labels, weights, photos = self.data.train
        scenes = photos * (int(labels[:, _VIEW].max()) + 1) + labels[:, _VIEW].long()
        head = PlusHead(self.settings["hidden"])
        unseen = torch.tensor([name in families().get(self.settings["without"], ()) for name in NAMES])
        head.fit_scaling(features.select(weights[:, 1] > 0).sample(), TRIM)
        head.high[unseen] = _UNSEEN
        parts = (
            (head.tone, list(TONE_COLUMNS), 3e-4, 0.8),
            (head.clarity, list(range(len(NAMES))), 1e-3, 0.95),
        )
        for i, (part, columns, ridge, discount) in enumerate(parts):
            rows = weights[:, i] > 0
            inputs = features.select(rows).with_columns(columns)
            part.fit_scaling(sample := inputs.sample(), TRIM)
            part.high[unseen[columns]] = _UNSEEN
            part.place_centres(sample[:: max(1, len(sample) // _CLUSTERED)], self.data.seed)
            part.solve(inputs, labels[:, i][rows], ridge, weights[:, i][rows], scenes[rows], discount)
        sources = features.select(labels[:, _IS_SOURCE] > 0).sample()
        dark = features.select((labels[:, 2] > _PLAIN) & (weights[:, 0] > 0)).sample()
        _standardise_indices(head, sources, unseen)
        _set_mix(head, self.settings["mix"], sources, dark)
        head.penalties.copy_(torch.tensor([_PENALTIES.get(name, (1.0, 0.0)) for name in DETECTED]).T)
        head.requires_grad_(False).layers.requires_grad_(True)
        self.head = head

    def configure_optimizers(self) -> Any:
        return self.adamw(self.head.layers.parameters())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, labels, weights = batch
        spread = (self.head.high - self.head.low).clamp_max(1e6) / 2
        noisy = features + torch.randn_like(features) * self.settings["jitter"] * spread
        loss = _detection_loss(self.head.detect(noisy), labels, weights)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Any) -> None:
        features, labels, weights, _ = self.data.validation
        self.log_validation(
            {"loss": float(_detection_loss(self._values(self.head.detect, features), labels, weights))}
        )

    def _figures(self) -> dict[str, float]:
        """Return the share of each fault's plain cases that the detector names."""
        features, labels, weights, _ = self.data.validation
        logits, found = self._values(self.head.detect, features), {}
        for name, of_fault, right, counts in zip(
            DETECTED, logits.T, labels[:, _DETECTORS].T, weights[:, 2:].T
        ):
            if (is_plain := (right > _PLAIN) & (counts > 0)).any():
                found[name] = float((of_fault[is_plain] > 0).float().mean())
        return found


def _detection_loss(logits: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
    return F.binary_cross_entropy_with_logits(logits, labels[:, _DETECTORS], weights[:, 2:])


def _standardise_indices(head: PlusHead, sources: Tensor, unseen: Tensor) -> None:
    """Scale the indices of colour and definition, so that each is a z-score among the source photos."""
    weights = torch.tensor([[index.get(name, 0.0) for name in NAMES] for index in _INDICES])
    weights = (weights * (head.high - head.low)).masked_fill(unseen, 0)
    scores = head.scale(sources) @ weights.T
    table = torch.cat([weights, -scores.mean(0)[:, None]], 1)
    head.clues.copy_(table / scores.std(0, correction=0).clamp_min(1e-3 * weights.sum(1) + 1e-9)[:, None])


@torch.no_grad()
def _set_mix(head: PlusHead, mix: dict[str, float], sources: Tensor, dark: Tensor) -> None:
    """Scale the merit, so that the median source gets 0 and the median plainly dark sample -1."""
    weights = torch.tensor([mix[name] for name in MERITS])
    good, bad = ((head.merits(rows) @ weights).median() for rows in (sources, dark))
    if not good > bad:
        raise InputError("the photos give no scale: use more of them, and samples of the kind 'exposure'")
    head.mix.copy_(torch.cat([weights, -good[None]]) / (good - bad))


class PlusFineTuning(ClosedForm[FeatureData]):
    """A smooth correction of BIQMEPlus's score, fitted to ratings. Its scale and its faults stay as they are.

    Args:
        output: the weights file to write.
        init: the weights to start from. An earlier correction in them is replaced.
        ridge: the penalty on the correction. Less follows the ratings more closely.
    """

    head: PlusHead
    head_type = PlusHead
    data_types = (RatedImages, SyntheticPhotos)

    def __init__(
        self, output: str = "runs/plus-ratings.safetensors", init: str = "biqme-plus", ridge: float = 0.01
    ) -> None:
        super().__init__(output, init, {"ridge": ridge})

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        features, ratings = self.data.train[:2]
        self.head = head = self._starting_head().train()
        head.preference = KernelHead(len(NAMES), 600, 0.02)
        logits = features.map(head.logits)
        head.preference.low, head.preference.high = head.low.clone(), head.high.clone()
        head.preference.place_centres(features.sample(), self.data.seed)
        head.preference.solve(features, on_scale_of(logits, ratings) - logits, self.settings["ridge"])

    def _figures(self) -> dict[str, float]:
        features, ratings = self.data.validation[:2]
        return {"srcc": srcc(self._values(self.head.logits, features).numpy(), ratings.numpy())}
