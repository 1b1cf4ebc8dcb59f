"""Reduced copies and band-pass detail, which several of BIQMEPlus's families share."""

from typing import NamedTuple

from torch import Tensor

from enhtorch.ops.filters import Filter, filter_2d
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

OCTAVES = 6
_BINOMIAL = Filter(tuple(tap / 16 for tap in (1, 4, 6, 4, 1)), 2, 2)


class Octave(NamedTuple):
    """`band` is `plane` less its blur, and `size` is the band's magnitude."""

    plane: Tensor
    band: Tensor
    size: Tensor


def octaves(plane: Tensor, count: int) -> list[Octave]:
    """Each has half the size of the one before."""
    found = []
    for _ in range(count):
        blurred = filter_2d(plane, _BINOMIAL)
        band = plane - blurred
        found.append(Octave(plane, band, band.abs()))
        plane = blurred[..., ::2, ::2].contiguous()
    return found


def grey_octaves(pixels: Pixels) -> list[Octave]:
    return octaves(pixels.grey, OCTAVES)


def half_rgb(pixels: Pixels) -> Tensor:
    """People see colour coarsely, and JPEG stores it at half size."""
    return pool(pixels.rgb.float(), 2)


def half_extremes(pixels: Pixels) -> tuple[Tensor, Tensor]:
    """max(R, G, B) and min(R, G, B), at half size."""
    rgb = pixels.shared(half_rgb)
    return rgb.amax(1), rgb.amin(1)


def weighted_mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((-2, -1)) / weights.sum((-2, -1))
