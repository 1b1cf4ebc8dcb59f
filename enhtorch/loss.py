"""BIQME as a training loss."""

import os
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.metrics.learned import BIQME
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.filters import Filter, local_moments
from enhtorch.ops.rounding import to_unit

Reduction = Literal["mean", "sum", "none"]
_WINDOW = Filter((1 / 7,) * 7)
_BLACK_OFFSET = 0.01  # Gives black the direction of grey.
_FLAT_VARIANCE = 1e-5


def colour_change(output: Tensor, source: Tensor) -> Tensor:
    """1 - the cosine between the RGB vectors. A change of brightness alone costs nothing."""
    a, b = (image.expand(-1, 3, -1, -1) + _BLACK_OFFSET for image in (output, source))
    return 1 - ((a * b).sum(1) * ((a * a).sum(1) * (b * b).sum(1)).rsqrt()).mean((1, 2))


def structure_change(output: Tensor, source: Tensor) -> Tensor:
    """1 - the correlation of brightness in 7x7 windows. A change of local contrast alone costs nothing."""
    _, _, variance_a, variance_b, covariance = local_moments(
        output.mean(1) - 0.5, source.mean(1) - 0.5, _WINDOW
    )
    scale = ((variance_a + _FLAT_VARIANCE) * (variance_b + _FLAT_VARIANCE)).rsqrt()
    return 1 - ((covariance + _FLAT_VARIANCE) * scale).mean((1, 2))


class BIQMELoss(nn.Module):
    """1 - BIQME, plus terms that keep a network honest. Lower is better.

    Pass the network's input as `source`. Without it, a free-form network learns to game the score.
    No value is read back from the device, and no output is refused for its range.

    Args:
        weights: as for BIQME.
        colour_weight: of the change of hue and saturation from `source`.
        structure_weight: of the change of local structure from `source`.
        range_weight: of the mean distance of the output from [0, 1].
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        colour_weight: float = 10.0,
        structure_weight: float = 2.0,
        range_weight: float = 1.0,
        reduction: Reduction = "mean",
    ) -> None:
        super().__init__()
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        if not min(colour_weight, structure_weight, range_weight) >= 0:
            raise InputError("colour_weight, structure_weight and range_weight must not be negative")
        self.metric = BIQME(weights, validate=False)
        self.colour_weight, self.structure_weight, self.range_weight = (
            colour_weight,
            structure_weight,
            range_weight,
        )
        self.reduction = reduction

    def forward(self, output: Tensor, source: Tensor | None = None) -> Tensor:
        return torch.stack(list(self.parts(output, source).values())).sum(0)

    def parts(self, output: Tensor, source: Tensor | None = None) -> dict[str, Tensor]:
        """The weighted terms, which add up to the loss: "quality", "range" and, with a source,
        "colour" and "structure"."""
        check_images(output, "output", values=False)
        outputs = cache_sized(output)
        sources: tuple[Tensor | None, ...] = (None,) * len(outputs)
        if source is not None:
            check_pair(output, source, "source", values=False)
            sources = cache_sized(source.detach().expand(len(output), -1, -1, -1))
        terms = [self._terms(*pair) for pair in zip(outputs, sources)]
        return {name: self._reduce(torch.cat([part[name] for part in terms])) for name in terms[0]}

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        output = to_unit(output)
        shown = output.clamp(0, 1)
        terms = {
            "quality": 1 - self.metric(shown),
            "range": self.range_weight * (output - shown.detach()).abs().mean((1, 2, 3)),
        }
        if source is not None:
            source = to_unit(source).clamp(0, 1)
            terms["colour"] = self.colour_weight * colour_change(shown, source)
            terms["structure"] = self.structure_weight * structure_change(shown, source)
        return terms

    def _reduce(self, values: Tensor) -> Tensor:
        return values if self.reduction == "none" else getattr(values, self.reduction)()
