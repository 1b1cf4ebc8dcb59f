"""BIQMEPlus's head: the merit of an image's tone and colour, less what its faults cost.

All constants are ours. They are part of the weights format, so other values need another kind of head.
"""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.features.sets import feature_set
from enhtorch.heads.base import ExplainingHead
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.mlp import apply_mlp, hidden_sizes, linear_layers
from enhtorch.ops.constants import constant, vector

FAULTS = (
    "dark",
    "bright",
    "flat",
    "harsh",
    "noise",
    "blur",
    "halos",
    "haze",
    "cast",
    "oversaturated",
    "blocks",
)
DETECTED = (*FAULTS, "garbage")
NAMED_FROM = 0.5
GOOD_FROM = 0.5  # A score below this is poor, even if no fault is named.
MERITS = ("tone", "clarity", "colour", "definition", "exposure")

NAMES = feature_set("biqme-plus").names
TONE_COLUMNS = (*range(17), *(NAMES.index(f"{share}_chroma") for share in ("least", "middle", "most")))
_MEAN = NAMES.index("mean")
_BEST_MEAN = 0.48  # A well-exposed photo has about this mean.
_MEAN_SLACK = 0.05  # Within this distance of it, exposure costs little.
_LEAST_MERIT = -0.25
_PLAIN_FAULTS = ("dark", "bright", "flat", "haze", "blur", "cast", "garbage")
_LEAST_MERIT_FALLS = tuple(2.5 * (name in _PLAIN_FAULTS) for name in DETECTED)
_GOOD_LOGIT = 1.4  # A good photo with no fault gets this logit, which is a score of 0.8.
_LOGITS_A_UNIT = 2.4  # A unit of merit or of cost moves the logit by this much.


@constant(maxsize=8)
def _tone_columns(device: torch.device) -> Tensor:
    return vector(TONE_COLUMNS, device).long()


class PlusHead(ExplainingHead):
    """Maps the 93 features to a score in 0..1, and to the faults.

    Merit is in units: 0 is an ordinary good photo, and -1 a plainly dark one.

    Attributes:
        tone: a kernel head on BIQME's features and three of chroma, as BIQME's own is.
        clarity: a smooth kernel head on all features, against casts, veils, flatness and blur.
        clues: the weights of the scaled features, and an offset, in the z-scores of colour and definition.
        mix: the weight of each of the MERITS, and an offset.
        layers: the detectors, an MLP with an output for each of DETECTED.
        penalties: for each of those, the severity that is free, and the cost of each unit beyond it.
        preference: a correction from fine-tuning on ratings, in logits. It starts as 0.
    """

    kind = "plus"
    clues: Tensor
    mix: Tensor
    penalties: Tensor

    def __init__(self, hidden: Sequence[int] = (128, 64), centres: Sequence[int] = (400, 600, 1)) -> None:
        super().__init__(len(NAMES))
        self.tone = KernelHead(len(TONE_COLUMNS), centres[0], 0.07)
        self.clarity = KernelHead(len(NAMES), centres[1], 0.02)
        self.preference = KernelHead(len(NAMES), centres[2], 0.02)
        self.layers = linear_layers(len(NAMES), *hidden, len(DETECTED))
        self.register_buffer("clues", torch.zeros(2, len(NAMES) + 1))
        self.register_buffer("mix", torch.zeros(len(MERITS) + 1))
        self.register_buffer("penalties", torch.zeros(2, len(DETECTED)))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        return cls(
            hidden_sizes(state), [len(state[f"{part}.centres"]) for part in ("tone", "clarity", "preference")]
        )

    def logits(self, features: Tensor) -> Tensor:
        scaled = self.scale(features)
        severities = self._detect(scaled).sigmoid()
        # Until it is fine-tuned, the correction has one centre, and so is a constant.
        preference = self.preference(features) if len(self.preference.centres) > 1 else self.preference.bias
        return self.combine(self._merits(features, scaled), severities, self.mix) + preference

    def detect(self, features: Tensor) -> Tensor:
        return self._detect(self.scale(features))

    def merits(self, features: Tensor) -> Tensor:
        """Return the (N, len(MERITS)) merits.

        Only a lack of colour or definition counts, so excess gains nothing.
        """
        return self._merits(features, self.scale(features))

    def _detect(self, scaled: Tensor) -> Tensor:
        return apply_mlp(self.layers, F.hardtanh(2.5 * scaled, -6, 6))

    def _merits(self, features: Tensor, scaled: Tensor) -> Tensor:
        tone = self.tone(features.index_select(1, _tone_columns(features.device)))
        scores = (scaled[:, None] * self.clues[:, :-1]).sum(2) + self.clues[:, -1]
        colour, definition = F.logsigmoid(scores + 0.5).unbind(1)  # min(score + 0.5, 0), with a round corner.
        exposure = -torch.hypot(features[:, _MEAN] - _BEST_MEAN, vector(_MEAN_SLACK, features.device))
        return torch.stack([tone, self.clarity(features), colour, definition, exposure], 1)

    def combine(self, merits: Tensor, severities: Tensor, mix: Tensor) -> Tensor:
        """Return the score's logit.

        A photo that is plain by nature, with no fault, is lifted to a least merit.
        """
        merit = (merits * mix[:-1]).sum(1) + mix[-1]
        least = _LEAST_MERIT - (severities * vector(_LEAST_MERIT_FALLS, merit.device)).sum(1)
        free, costs = self.penalties
        cost = (costs * F.softplus(severities - free, 20)).sum(1)
        return torch.add(
            vector(_GOOD_LOGIT, cost.device),
            merit + F.softplus(least - merit, 6) - cost,
            alpha=_LOGITS_A_UNIT,
        )
