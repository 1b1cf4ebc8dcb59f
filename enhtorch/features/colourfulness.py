"""Saturation and colourfulness: BIQME's features 13 and 14."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels


@replaceable
def colour_statistics(rgb: Tensor) -> Tensor:
    """Return (N, 4): the mean saturation, the opponent channels' summed variances and summed squared means,
    and the mean of min(R, G, B)."""
    rgb = rgb.float()
    value, darkest = colour.brightest(rgb), colour.darkest(rgb)
    saturation = ((value - darkest) / F.threshold(value, 0, 1)).mean((1, 2))
    variances, means = torch.var_mean(colour.mixes(rgb, colour.OPPONENTS), (2, 3))
    return torch.stack([saturation, variances.sum(1), means.square().sum(1), darkest.mean((1, 2))], 1)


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
        statistics = pixels.shared(statistics_of)
        deviation, mean = safe_sqrt(statistics[:, 1:3]).unbind(1)
        return torch.stack([statistics[:, 0], deviation.add(mean, alpha=0.3)], 1)
