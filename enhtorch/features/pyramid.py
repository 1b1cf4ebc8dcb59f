"""Reduced copies, band-pass detail and quantiles, which several of BIQMEPlus's families share."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.filters import Filter, filter_2d
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

OCTAVES = 6
_BINOMIAL = Filter(tuple(tap / 16 for tap in (1, 4, 6, 4, 1)), 2, 2)
_LEAST_MIDDLE_MOST = ((0.0, 0.1), (0.3, 0.7), (0.9, 1.0))  # The quantiles between which chroma is averaged.
_DARKEST = ((0.0, 0.02), (0.02, 0.25))  # The quantiles between which the darkest channel is averaged.


class Octave(NamedTuple):
    """One level of a Laplacian pyramid. `band` is `plane` minus its blurred copy."""

    plane: Tensor
    band: Tensor


def octaves(plane: Tensor, count: int) -> list[Octave]:
    """Return the levels of the pyramid. Each has half the size of the one before."""
    blurred = filter_2d(plane, _BINOMIAL)
    # This takes every second pixel. Unlike a slice, pooling needs one launch in the backward pass.
    coarser = octaves(F.avg_pool2d(blurred, 1, 2), count - 1) if count > 1 else []
    return [Octave(plane, plane - blurred), *coarser]


def grey_octaves(pixels: Pixels) -> list[Octave]:
    return octaves(pixels.grey, OCTAVES)


def half_rgb(pixels: Pixels) -> Tensor:
    """Return the colours at half size, since people see colour coarsely and JPEG stores it so."""
    return pool(pixels.rgb.float(), 2)


def half_extremes(pixels: Pixels) -> tuple[Tensor, Tensor, Tensor]:
    """Return max(R, G, B), min(R, G, B) and their difference, the chroma, at half size."""
    rgb = pixels.shared(half_rgb)
    high, low = rgb.amax(1), rgb.amin(1)
    return high, low, high - low


def chroma_and_darkness(pixels: Pixels) -> tuple[Tensor, Tensor]:
    """Return the (N, 3) least, middle and greatest chroma, and (N, 2) low slices of min(R, G, B), on 0..1."""
    _, low, chroma = pixels.shared(half_extremes)
    slices = slice_means(histogram(torch.cat([chroma, low])), (*_LEAST_MIDDLE_MOST, *_DARKEST)) / 255
    of_chroma, of_low = slices.unflatten(0, (2, -1))
    return of_chroma[:, :3], of_low[:, 3:]
