"""BIQME as a training loss."""

import os

from torch import Tensor

from enhtorch.loss.base import Reduction, ScoreLoss
from enhtorch.loss.guards import colour_change, darkness, range_excess, structure_change
from enhtorch.metrics.learned import BIQME
from enhtorch.ops.rounding import to_unit

_LEAST_MEAN = 0.05  # Below this mean, the score's slope can lead to black, so "range" charges for darkness.


class BIQMELoss(ScoreLoss):
    """1 - BIQME, plus penalties. It is superseded by [`GuardedLoss`][enhtorch.GuardedLoss].

    It maps (N, C, H, W) outputs to a number. The score is [`BIQME`][enhtorch.BIQME]; the guards are ours.
    Lower is better. A long run games it, and sooner if the network's input is not passed as `source`.
    No value is read back from a GPU, and no output is refused for its range. The parts are "quality",
    "range" and, with a source, "colour" and "structure".

    Args:
        weights: as for BIQME.
        colour_weight: the weight of the change of hue and saturation from `source`.
        structure_weight: the weight of the change of local structure from `source`.
        range_weight: the weight of the mean distance of the output from [0, 1], and of its nearness to black.
        good_score: a score above this earns nothing more. About 0.95 gives a gentler contrast.
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64) / 4
        >>> output = (2 * source).requires_grad_()
        >>> enhtorch.BIQMELoss()(output, source).backward()
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        colour_weight: float = 30.0,
        structure_weight: float = 2.0,
        range_weight: float = 4.0,
        good_score: float | None = None,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(
            reduction,
            quality_weight=1.0,
            colour_weight=colour_weight,
            structure_weight=structure_weight,
            range_weight=range_weight,
        )
        self.metric = BIQME(weights, validate=False)
        self.good_score = good_score

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        score = self.metric(output)
        score = score if self.good_score is None else score.clamp_max(self.good_score)
        terms = {"quality": 1 - score, "range": range_excess(output) + darkness(output, _LEAST_MEAN)}
        if source is not None:
            source = to_unit(source)
            terms["colour"] = colour_change(*(x.expand(-1, 3, -1, -1) for x in (output, source)))
            terms["structure"] = structure_change(output, source)
        return terms
