"""Saturation and colourfulness: BIQME's features 13 and 14."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels


@replaceable
def colour_statistics(rgb: Tensor) -> Tensor:
    """(N, 4): the mean saturation, the opponent channels' summed variances and summed squared means,
    and the mean of min(R, G, B)."""
    rgb = rgb.float()
    value, darkest = colour.brightest(rgb), colour.darkest(rgb)
    saturation = ((value - darkest) / value.where(value > 0, 1)).mean((1, 2))
    (yb_variance, yb_mean), (rg_variance, rg_mean) = (
        torch.var_mean(c, (1, 2)) for c in colour.opponents(rgb)
    )
    squared_mean = yb_mean.square() + rg_mean.square()
    return torch.stack([saturation, yb_variance + rg_variance, squared_mean, darkest.mean((1, 2))], 1)


def statistics_of(pixels: Pixels) -> Tensor:
    return colour_statistics(pixels.rgb)


class Colourfulness(Feature):
    """Mean HSV saturation, and Hasler and Süsstrunk's colourfulness: (N, C, H, W) to (N, 2).

    Equations 7 and 8 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> enhtorch.features.Colourfulness()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 2])
    """

    names = ("saturation", "colourfulness")

    def _measure(self, pixels: Pixels) -> Tensor:
        saturation, variance, squared_mean, _ = pixels.shared(statistics_of).unbind(1)
        return torch.stack([saturation, safe_sqrt(variance) + 0.3 * safe_sqrt(squared_mean)], 1)
