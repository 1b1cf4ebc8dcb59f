"""Contrast energy: BIQME's features 2 to 4."""

import math

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import Filter, filter_along
from enhtorch.ops.pixels import Pixels

GAIN = 0.1
CHANNELS = ((0.299, 0.587, 0.114), *colour.OPPONENTS)
THRESHOLDS = tuple(
    255 * value for value in (9.225496406318721e-4, 8.969246659629488e-4, 2.069284034165411e-4)
)


def _second_derivative(sigma: float = 3.25, size: int = 20) -> Filter:
    """Return a Gaussian's second derivative, sampled off centre as in the authors' program."""
    positions = [j - 3 * sigma for j in range(size)]
    taps = [(t * t - sigma**2) * math.exp(-t * t / (2 * sigma**2)) for t in positions]
    taps = [tap - sum(taps) / size for tap in taps]
    scale = sum(t * t * tap / 2 for t, tap in zip(positions, taps))
    # Their convolution skips the first sample of the extended signal: hence the leading zero.
    return Filter((0.0, *(tap / scale for tap in reversed(taps))), size // 2, size // 2, border="strips")


DERIVATIVE = _second_derivative()


@replaceable
def contrast_energies(rgb: Tensor) -> Tensor:
    """Return BIQME's equation 3, averaged over each image, for the three CHANNELS: (N, 3)."""
    channels = colour.mixes(rgb.float(), CHANNELS)
    response = _magnitude(filter_along(channels, -1, DERIVATIVE), filter_along(channels, -2, DERIVATIVE))
    peak = response.flatten(2).max(2).values[..., None, None]
    thresholds = vector(tuple(-value for value in THRESHOLDS), rgb.device)[:, None, None]
    return torch.addcmul(thresholds, peak, response / response.add(peak, alpha=GAIN)).relu_().mean((2, 3))


def _magnitude(across: Tensor, down: Tensor) -> Tensor:
    """Return the magnitude of the two responses. It is never 0, where its gradient would be infinite."""
    return torch.hypot(across + 1e-6, down)


class ContrastEnergy(Feature):
    """Local contrast after gain control, in grey, yellow-blue and red-green: (N, C, H, W) to (N, 3).

    Equation 3 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> enhtorch.features.ContrastEnergy()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 3])
    """

    names = ("ce_gr", "ce_yb", "ce_rg")

    def _measure(self, pixels: Pixels) -> Tensor:
        return contrast_energies(pixels.rgb)
