"""BIQMEDeep's head: two MLPs, on top of BIQMEPlus's head."""

from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.features.sets import feature_set
from enhtorch.heads.base import ExplainingHead
from enhtorch.heads.plus import DETECTED, MERITS, NAMES, PlusHead
from enhtorch.ops.modes import without_autocast

FEATURES = len(feature_set("biqme-deep").names)
INPUTS = FEATURES + len(MERITS)
_FARTHEST = 6  # A feature more deviations out than this belongs to no photo, and must not swamp the others.
_PRIOR_RANGE = 4  # BIQMEPlus's logit says no more beyond this than that an image is very good or bad.


def hidden_layer(inputs: int, hidden: int, outputs: int, dropout: float = 0.0) -> nn.Sequential:
    return nn.Sequential(
        nn.Linear(inputs, hidden), nn.SiLU(), nn.Dropout(dropout), nn.Linear(hidden, outputs)
    )


class DeepHead(ExplainingHead):
    """Maps the features of "biqme-deep" to a score in 0..1, and to the faults. It scales them to z-scores.

    Attributes:
        prior: BIQMEPlus's head. Its merits are inputs, and its logits are where both MLPs start from.
        prior_weight: the weight of BIQMEPlus's logit in the score's logit.
        scorer: the rest of the score's logit.
        detectors: a correction to the logit of each of DETECTED.
        preference: a linear correction from fine-tuning on ratings. It starts as 0.
    """

    kind = "deep"
    prior_weight: Tensor
    preference: Tensor

    def __init__(self, prior: PlusHead, hidden: tuple[int, int]) -> None:
        super().__init__(FEATURES)
        self.prior = prior
        self.scorer = hidden_layer(INPUTS, hidden[0], 1)
        self.detectors = hidden_layer(INPUTS, hidden[1], len(DETECTED))
        self.register_buffer("prior_weight", torch.zeros(()))
        self.register_buffer("preference", torch.zeros(INPUTS + 1))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        prior = {
            name.removeprefix("prior."): value for name, value in state.items() if name.startswith("prior.")
        }
        return cls(PlusHead.shaped_like(prior), (len(state["scorer.0.bias"]), len(state["detectors.0.bias"])))

    def inputs(self, features: Tensor) -> Tensor:
        """Return what the MLPs read: (N, INPUTS)."""
        merits = self.prior.merits(features[:, : len(NAMES)])
        return torch.cat([self.scale(features).clamp(-_FARTHEST, _FARTHEST), merits], 1)

    def prior_logits(self, features: Tensor) -> Tensor:
        return self.prior.logits(features[:, : len(NAMES)]).clamp(-_PRIOR_RANGE, _PRIOR_RANGE)

    def prior_faults(self, features: Tensor) -> Tensor:
        return self.prior.detect(features[:, : len(NAMES)])

    def logits(self, features: Tensor) -> Tensor:
        inputs = self.inputs(features)
        with without_autocast(features.device):
            learnt = self.scorer(inputs) + F.linear(inputs, self.preference[None, :-1], self.preference[-1:])
        return learnt[:, 0] + self.prior_weight * self.prior_logits(features)

    def detect(self, features: Tensor) -> Tensor:
        with without_autocast(features.device):
            return self.prior_faults(features) + self.detectors(self.inputs(features))

    @torch.no_grad()
    def add_hidden_units(self, weight: Tensor, bias: Tensor, outgoing: Tensor) -> None:
        """Widen the scorer by the hidden units of another MLP, whose output adds to the logit."""
        state = self.scorer.state_dict()
        for name, more, dim in (
            ("0.weight", weight, 0),
            ("0.bias", bias, 0),
            ("3.weight", outgoing[None], 1),
        ):
            state[name] = torch.cat([state[name], more], dim)
        self.scorer = hidden_layer(INPUTS, len(state["0.bias"]), 1)
        self.scorer.load_state_dict(state)

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        """Scale and shift the output logit."""
        weight, bias = self.scorer[-1].parameters()
        for values in (weight, bias, self.prior_weight, self.preference):
            values.mul_(factor)
        bias.add_(offset)
