"""Saturation and colourfulness: BIQME's features 13 and 14."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels


def _colour_statistics(rgb: Tensor) -> Tensor:
    """The mean saturation, then the opponent channels' summed variances and summed squared means."""
    variance = squared_mean = rgb.new_zeros(())
    for channel in colour.opponents(rgb):
        mean = channel.mean((1, 2), keepdim=True)
        variance = variance + (channel - mean).square().sum((1, 2)) / (channel[0].numel() - 1)
        squared_mean = squared_mean + mean.flatten().square()
    return torch.stack([colour.saturation(rgb).mean((1, 2)), variance, squared_mean], 1)


class Colourfulness(Feature):
    """Mean HSV saturation, and Hasler and Süsstrunk's colourfulness (BIQME, equations 7 and 8)."""

    names = ("saturation", "colourfulness")

    def _measure(self, pixels: Pixels) -> Tensor:
        if pixels.fused:
            from enhtorch.features.cpu.colour import colour_statistics

            statistics = colour_statistics(pixels)
        else:
            statistics = _colour_statistics(pixels.rgb)
        saturation, variance, squared_mean = statistics.unbind(1)
        return torch.stack([saturation, safe_sqrt(variance) + 0.3 * safe_sqrt(squared_mean)], 1)
