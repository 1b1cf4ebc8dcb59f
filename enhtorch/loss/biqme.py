"""BIQME as a training loss."""

import os
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.loss.guards import colour_change, range_excess, structure_change
from enhtorch.metrics.learned import BIQME
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.rounding import clip, to_unit

Reduction = Literal["mean", "sum", "none"]


class BIQMELoss(nn.Module):
    """1 - BIQME, plus terms that keep a network honest. Lower is better.

    Pass the network's input as `source`. Without it, a free-form network learns to game the score.
    No value is read back from the device, and no output is refused for its range.

    Args:
        weights: as for BIQME.
        colour_weight: of the change of hue and saturation from `source`.
        structure_weight: of the change of local structure from `source`.
        range_weight: of the mean distance of the output from [0, 1].
        good_score: a score above this earns nothing more. About 0.95 gives a gentler contrast.
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.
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
        super().__init__()
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        if not min(colour_weight, structure_weight, range_weight) >= 0:
            raise InputError("colour_weight, structure_weight and range_weight must not be negative")
        self.metric = BIQME(weights, validate=False)
        self.colour_weight = colour_weight
        self.structure_weight = structure_weight
        self.range_weight = range_weight
        self.good_score = good_score
        self.reduction = reduction

    def forward(self, output: Tensor, source: Tensor | None = None) -> Tensor:
        return torch.stack(list(self.parts(output, source).values())).sum(0)

    def parts(self, output: Tensor, source: Tensor | None = None) -> dict[str, Tensor]:
        """The weighted terms, which add up to the loss: "quality", "range" and, with a source,
        "colour" and "structure"."""
        check_images(output, "output", values=False)
        outputs = cache_sized(to_unit(output))
        sources: tuple[Tensor | None, ...] = (None,) * len(outputs)
        if source is not None:
            check_pair(output, source, "source", values=False)
            sources = cache_sized(source.detach().expand(len(output), -1, -1, -1))
        terms = [self._terms(*pair) for pair in zip(outputs, sources)]
        return {name: self._reduce(torch.cat([part[name] for part in terms])) for name in terms[0]}

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        score = self.metric(output)
        score = score if self.good_score is None else score.clamp_max(self.good_score)
        terms = {"quality": 1 - score, "range": self.range_weight * range_excess(output)}
        if source is not None:
            shown, source = clip(output, 0, 1), to_unit(source).clamp(0, 1)
            terms["colour"] = self.colour_weight * colour_change(
                *(x.expand(-1, 3, -1, -1) for x in (shown, source))
            )
            terms["structure"] = self.structure_weight * structure_change(shown, source)
        return terms

    def _reduce(self, values: Tensor) -> Tensor:
        return values if self.reduction == "none" else getattr(values, self.reduction)()
