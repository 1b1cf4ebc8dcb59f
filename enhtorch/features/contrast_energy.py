"""Contrast energy: BIQME's features 2 to 4."""

import math

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.filters import Filter, filter_along
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels

_GAIN = 0.1
_CHANNELS = ((0.299, 0.587, 0.114), (0.5, 0.5, -1.0), (1.0, -1.0, 0.0))
_THRESHOLDS = tuple(
    255 * value for value in (9.225496406318721e-4, 8.969246659629488e-4, 2.069284034165411e-4)
)


def _second_derivative(sigma: float = 3.25, size: int = 20) -> Filter:
    """A Gaussian's second derivative, sampled off centre as in the authors' program."""
    positions = [j - 3 * sigma for j in range(size)]
    taps = [(t * t - sigma**2) * math.exp(-t * t / (2 * sigma**2)) for t in positions]
    taps = [tap - sum(taps) / size for tap in taps]
    scale = sum(t * t * tap / 2 for t, tap in zip(positions, taps))
    # Their convolution skips the first sample of the extended signal: hence the leading zero.
    return Filter((0.0, *(tap / scale for tap in reversed(taps))), size // 2, size // 2, border="strips")


_KERNEL = _second_derivative()


def contrast_energy(channel: Tensor, threshold: float) -> Tensor:
    """BIQME's equation 3, averaged over each (H, W) image."""
    across, down = filter_along(channel, -1, _KERNEL), filter_along(channel, -2, _KERNEL)
    response = safe_sqrt(torch.addcmul(across.square(), down, down))
    peak = response.flatten(1).max(1).values[:, None, None]
    return (peak * (response / (response + _GAIN * peak)) - threshold).relu().mean((1, 2))


class ContrastEnergy(Feature):
    """Local contrast after gain control, in the grey, yellow-blue and red-green channels."""

    names = ("ce_gr", "ce_yb", "ce_rg")

    def _measure(self, pixels: Pixels) -> Tensor:
        if pixels.fused:
            from enhtorch.features.cpu.contrast_energy import contrast_energies

            return contrast_energies(pixels, _CHANNELS, _THRESHOLDS, _KERNEL, _GAIN)
        channels = colour.mix(pixels.rgb, _CHANNELS[0]), *colour.opponents(pixels.rgb)
        return torch.stack([contrast_energy(*pair) for pair in zip(channels, _THRESHOLDS)], 1)
