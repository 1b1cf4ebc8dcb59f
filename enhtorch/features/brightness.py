"""Brightness entropies: BIQME's features 7 to 12."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops.constants import constant
from enhtorch.ops.histogram import LEVELS, histogram, level_entropy, smoothed
from enhtorch.ops.pixels import Pixels

_FACTORS = (3.5, 5.5, 7.5)


@constant(maxsize=8)
def _exposures(device: torch.device) -> Tensor:
    """Return where each of the six changes of exposure sends each level (BIQME, equation 6)."""
    levels = torch.arange(LEVELS, device=device).float()
    exposed = torch.stack([levels * m for m in _FACTORS] + [levels / m for m in _FACTORS])
    return (exposed + 0.5).clamp_max(LEVELS - 1).long()


def grey_histogram(pixels: Pixels) -> Tensor:
    return histogram(pixels.grey)


def smooth_histogram(pixels: Pixels) -> Tensor:
    return smoothed(pixels.shared(grey_histogram))


class BrightnessEntropy(Feature):
    """The entropy that is left after six changes of exposure: (N, C, H, W) to (N, 6).

    The grey image is made 3.5, 5.5 and 7.5 times brighter, and then darker.
    Equation 6 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> enhtorch.features.BrightnessEntropy()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 6])
    """

    names = tuple(f"ent_{change}{factor}" for change in ("mul", "div") for factor in _FACTORS)

    def _measure(self, pixels: Pixels) -> Tensor:
        return level_entropy(self._histogram(pixels), _exposures(pixels.grey.device))

    def _histogram(self, pixels: Pixels) -> Tensor:
        return pixels.shared(grey_histogram)
