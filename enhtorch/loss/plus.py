"""BIQMEPlus as a training loss."""

import os

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.loss.base import Reduction, ScoreLoss
from enhtorch.loss.guards import colour_change, range_excess, structure_change, tone_change
from enhtorch.loss.repair import rough_repair
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops.checks import check_images
from enhtorch.ops.rounding import to_unit


class BIQMEPlusLoss(ScoreLoss):
    """-log BIQMEPlus, plus penalties. It is superseded by [`GuardedLoss`][enhtorch.GuardedLoss].

    A long run games it. Pass the network's input as `source`: it is denoised, and its darkness
    or veil is undone by fixed rules. The parts are "quality", "range" and, with a source, "colour",
    "structure" and "tone". No value is read back from a GPU, and no output is refused for its range.
    It maps (N, C, H, W) outputs to a number. The method and its weights are ours.

    Args:
        weights: as for BIQMEPlus.
        quality_weight: the weight of -log BIQMEPlus, which fades as the output becomes good.
        colour_weight: the weight of the change of hue and saturation from the repaired source.
        structure_weight: the weight of the change of local structure from it.
        tone_weight: the weight of the change of coarse brightness from it.
        range_weight: the weight of the mean distance of the output from [0, 1].
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64) / 4
        >>> output = (2 * source).requires_grad_()
        >>> list(enhtorch.BIQMEPlusLoss().parts(output, source))
        ['quality', 'range', 'colour', 'structure', 'tone']
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        quality_weight: float = 0.1,
        colour_weight: float = 10.0,
        structure_weight: float = 1.0,
        tone_weight: float = 10.0,
        range_weight: float = 4.0,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__(
            reduction,
            quality_weight=quality_weight,
            range_weight=range_weight,
            colour_weight=colour_weight,
            structure_weight=structure_weight,
            tone_weight=tone_weight,
        )
        self.metric = BIQMEPlus(weights, validate=False)

    def forward(
        self, output: Tensor, source: Tensor | None = None, *, repaired: Tensor | None = None
    ) -> Tensor:
        """Return the loss of (N, C, H, W) outputs. Give the network's input as `source`, or its `repair`."""
        return torch.stack(list(self.parts(output, source, repaired=repaired).values())).sum(0)

    def parts(
        self, output: Tensor, source: Tensor | None = None, *, repaired: Tensor | None = None
    ) -> dict[str, Tensor]:
        """Return the weighted terms by name. They add up to the loss."""
        if repaired is None:
            return super().parts(output, source)
        if source is not None:
            raise InputError("give either source or repaired, and not both")
        return self._reduced(self._guarded, output, repaired, "repaired")

    @staticmethod
    @torch.no_grad()
    def repair(source: Tensor) -> Tensor:
        """Return the float images that the guards compare with, from (N, C, H, W) sources or one (C, H, W).

        Do it once, in the data loader, and pass the result as `repaired=`. Crop and flip it with the source.
        """
        if isinstance(source, Tensor) and source.ndim == 3:
            return BIQMEPlusLoss.repair(source[None])[0]
        check_images(source, "source", values=False)
        return rough_repair(to_unit(source).clamp(0, 1))

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        return self._guarded(output, None if source is None else self.repair(source))

    def _guarded(self, output: Tensor, repaired: Tensor | None) -> dict[str, Tensor]:
        terms = {"quality": F.softplus(-self.metric.logits(output)), "range": range_excess(output)}
        if repaired is not None:
            guide = to_unit(repaired)
            terms["colour"] = colour_change(output.expand(-1, 3, -1, -1), guide.expand(-1, 3, -1, -1))
            terms["structure"], terms["tone"] = structure_change(output, guide), tone_change(output, guide)
        return terms
