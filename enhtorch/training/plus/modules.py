"""Lightning modules that fit BIQMEPlus's head, and fine-tune it on ratings."""

import copy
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
from enhtorch.training.modules import TRIM, ClosedForm, Regression, adamw_with_warmup
from enhtorch.training.plus.data import SimulatedPhotos

# These come from `scripts/fit_constants.py plus`, on the tune rows of four rated sets.
_MIX = {"tone": 0.17, "clarity": 0.26, "colour": 0.14, "definition": 0.04, "exposure": 0.38}
# Set by eye: the severity that is free, and the cost of each unit beyond it.
_PENALTIES = {"noise": (0.3, 3.0), "halos": (0.45, 1.8), "harsh": (0.3, 2.8), "oversaturated": (0.5, 2.0)}
_PENALTIES |= {"blocks": (0.45, 2.2), "cast": (0.45, 0.6), "blur": (0.45, 0.5), "flat": (0.45, 0.4)}
_PENALTIES |= {"haze": (0.45, 0.1), "garbage": (0.45, 5.0)}
_CLUES = (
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
_UNSEEN = 1e30  # A feature with this range is a constant to every part of the head.


def families() -> dict[str, tuple[str, ...]]:
    """Return the features of each further family, and BIQME's."""
    working, blockiness = feature_set("biqme-plus").families
    assert isinstance(working, FeatureSet)
    further = {type(family).__name__: family.names for family in (*working.families[7:], blockiness)}
    return {"BIQME": NAMES[:17]} | further


class PlusRegression(Regression):
    """BIQMEPlus's head. The two kernel parts are solved in closed form, and AdamW trains the detectors.

    Args:
        output: the weights file to write.
        mix: the weights of tone, clarity, colour, definition and exposure. Only their ratios count.
        hidden: the sizes of the detectors' hidden layers.
        learning_rate: at the start, after a short warm-up. It then falls to 0.
        weight_decay: AdamW's.
        jitter: the noise added to the features, as a share of half their range.
        without: a feature family that the head must not see, for an ablation.
    """

    head: PlusHead
    head_type = PlusHead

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
        if set(mix) != set(MERITS) or not min(mix.values()) >= 0 or not any(mix.values()):
            raise InputError(f"mix takes weights of at least 0, not all 0, for {', '.join(MERITS)}")
        if not (min(hidden, default=1) > 0 and learning_rate > 0 and weight_decay >= 0 and jitter >= 0):
            raise InputError(
                "hidden and learning_rate must be above 0, and weight_decay and jitter at least 0"
            )
        if without is not None and without not in families():
            raise InputError(f"without must be one of {', '.join(families())}, not {without!r}")

    def setup(self, stage: str) -> None:
        if not isinstance(self.data, SimulatedPhotos):
            raise InputError("PlusRegression needs the data SimulatedPhotos; for ratings, use PlusFineTuning")
        features, labels, weights, photos = self.data.train
        scenes = photos * (labels[:, _VIEW].max() + 1) + labels[:, _VIEW]
        head = PlusHead(self.settings["hidden"])
        unseen = torch.tensor([name in families().get(self.settings["without"], ()) for name in NAMES])
        head.fit_scaling(features[weights[:, 1] > 0], TRIM)
        head.high[unseen] = _UNSEEN
        parts = (
            (head.tone, list(TONE_COLUMNS), 3e-4, 0.8),
            (head.clarity, list(range(len(NAMES))), 1e-3, 0.95),
        )
        for i, (part, columns, ridge, discount) in enumerate(parts):
            rows = weights[:, i] > 0
            inputs = features[rows][:, columns]
            part.fit_scaling(inputs, TRIM)
            part.high[unseen[columns]] = _UNSEEN
            part.place_centres(inputs[:: max(1, len(inputs) // 9000)], self.data.seed)
            part.solve(inputs, labels[rows, i], ridge, weights[rows, i], scenes[rows], discount)
        sources = features[labels[:, _IS_SOURCE] > 0]
        _set_clues(head, sources, unseen)
        _set_mix(head, self.settings["mix"], sources, features[(labels[:, 2] > 0.7) & (weights[:, 0] > 0)])
        head.penalties.copy_(torch.tensor([_PENALTIES.get(name, (1.0, 0.0)) for name in DETECTED]).T)
        head.requires_grad_(False).layers.requires_grad_(True)
        self.head = head

    def configure_optimizers(self) -> Any:
        return adamw_with_warmup(self, self.head.layers.parameters())

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, labels, weights, _ = batch
        spread = (self.head.high - self.head.low).clamp_max(1e6) / 2
        loss = self._error(
            features + torch.randn_like(features) * self.settings["jitter"] * spread, labels, weights
        )
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        self.log("validation_loss", self._error(*batch[:3]), prog_bar=True, sync_dist=True)

    def _error(self, features: Tensor, labels: Tensor, weights: Tensor) -> Tensor:
        return F.binary_cross_entropy_with_logits(
            self.head.detect(features), labels[:, _DETECTORS], weights[:, 2:]
        )

    def _finished(self, head: Any) -> tuple[dict[str, float], str]:
        features, labels, weights, _ = self.data.validation
        found = {}
        for name, of_fault, right, counts in zip(
            DETECTED, head.detect(features).T, labels[:, _DETECTORS].T, weights[:, 2:].T
        ):
            if (is_plain := (right > 0.7) & (counts > 0)).any():
                found[name] = float((of_fault[is_plain] > 0).float().mean())
        shares = ", ".join(f"{name} {share:.0%}" for name, share in found.items())
        return found, f"plain faults that are named: {shares}"


def _set_clues(head: PlusHead, sources: Tensor, unseen: Tensor) -> None:
    """Each becomes a z-score among the source photos."""
    weights = torch.tensor([[clue.get(name, 0.0) for name in NAMES] for clue in _CLUES])
    weights = (weights * (head.high - head.low)).masked_fill(unseen, 0)
    scores = head.scale(sources) @ weights.T
    table = torch.cat([weights, -scores.mean(0)[:, None]], 1)
    head.clues.copy_(table / scores.std(0, correction=0).clamp_min(1e-3 * weights.sum(1) + 1e-9)[:, None])


@torch.no_grad()
def _set_mix(head: PlusHead, mix: dict[str, float], sources: Tensor, dark: Tensor) -> None:
    """The median source gets the merit 0, and the median plainly dark sample -1."""
    weights = torch.tensor([mix[name] for name in MERITS])
    good, bad = ((head.merits(rows) @ weights).median() for rows in (sources, dark))
    if not good > bad:
        raise InputError("the photos give no scale: use more of them, and samples of the kind 'exposure'")
    head.mix.copy_(torch.cat([weights, -good[None]]) / (good - bad))


class PlusFineTuning(ClosedForm):
    """A smooth correction of BIQMEPlus's score, fitted to ratings. Its scale and its faults stay as they are.

    Args:
        output: the weights file to write.
        init: the weights to start from. An earlier correction in them is replaced.
        ridge: the penalty on the correction. Less follows the ratings more closely.
    """

    head: PlusHead
    head_type = PlusHead

    def __init__(
        self, output: str = "runs/plus-ratings.safetensors", init: str = "biqme-plus", ridge: float = 0.01
    ) -> None:
        super().__init__(output, init, {"ridge": ridge})
        if not ridge > 0:
            raise InputError(f"ridge must be above 0, not {ridge}")

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        assert self.start is not None and isinstance(self.start.head, PlusHead)
        self._check_features(self.start, "init")
        features, ratings = self.data.train[:2]
        self.head = head = copy.deepcopy(self.start.head).train()
        head.preference = KernelHead(len(NAMES), 600, 0.02)
        logits = head.logits(features)
        standard = (ratings - ratings.mean()) / ratings.std(correction=0).clamp_min(1e-12)
        head.preference.low, head.preference.high = head.low.clone(), head.high.clone()
        head.preference.place_centres(features, self.data.seed)
        head.preference.solve(
            features, logits.mean() + logits.std(correction=0) * standard - logits, self.settings["ridge"]
        )

    def validation_step(self, batch: list[Tensor]) -> None:
        """The ratings have another scale, so only the final SRCC says something."""

    def _finished(self, head: Any) -> tuple[dict[str, float], str]:
        features, ratings = self.data.validation[:2]
        value = srcc(head(features).detach().numpy(), ratings.numpy()) if len(ratings) > 1 else None
        return ({}, "") if value is None else ({"srcc": value}, f"SRCC {value:.3f} against the ratings")
