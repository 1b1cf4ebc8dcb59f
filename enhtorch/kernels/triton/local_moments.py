"""MSCN's moments, from each pixel's 7x7 window."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from enhtorch.features.naturalness import WINDOW, mscn_moments
from enhtorch.kernels.base import is_float32
from enhtorch.kernels.triton.launch import (
    TritonKernel,
    blocks_in,
    empty,
    entry,
    launch,
    place,
    slot,
    store_three,
)
from enhtorch.ops.constants import vector

_SIDE = tl.constexpr(len(WINDOW.taps))
_REACH = tl.constexpr(len(WINDOW.taps) // 2)


@triton.jit
def _window(size: int, grey: tl.tensor, taps: tl.tensor, at: tl.tensor, inside: tl.tensor, width: int) -> Any:
    """Return the pixel, its detail and its window's variance.

    Differences from it make a flat window exactly 0.
    """
    centre, row, column = tl.load(grey + at, inside, 0), at // width, at % width
    zero = tl.zeros(at.shape, tl.float32)
    detail, power = zero, zero
    for i in range(_SIDE):
        down = i - _REACH
        has_row = inside & (row + down >= 0) & (row + down < size // width)
        for j in range(_SIDE):
            across = j - _REACH
            exists = has_row & (column + across >= 0) & (column + across < width)
            step = centre - tl.load(grey + at + width * down + across, exists, 0)
            weight = tl.load(taps + i) * tl.load(taps + j)
            detail += weight * step
            power += weight * step * step
    return centre, detail, power - detail * detail


@entry
def _moments(
    size: int, grey: tl.tensor, taps: tl.tensor, out: tl.tensor, width: int, BLOCK: tl.constexpr
) -> None:
    image, at, inside = place(size, BLOCK)
    _, detail, variance = _window(size, grey + image * size, taps, at, inside, width)
    coefficient = detail / (tl.sqrt(tl.maximum(variance, 1e-6)) + 1)
    tl.store(out + slot(2), tl.sum(coefficient * coefficient) / size)
    tl.store(out + slot(2) + 1, tl.sum(tl.abs(coefficient)) / size)


@entry
def _window_gradients(
    size: int,
    grey: tl.tensor,
    taps: tl.tensor,
    gradient: tl.tensor,
    out: tl.tensor,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    """Compute the derivative in each window's detail, twice that in its variance, and its mean."""
    image, at, inside = place(size, BLOCK)
    centre, detail, variance = _window(size, grey + image * size, taps, at, inside, width)
    deviation = tl.sqrt(tl.maximum(variance, 1e-6))
    coefficient, sign = detail / (deviation + 1), (detail > 0).to(tl.float32) - (detail < 0).to(tl.float32)
    derivative = 2 * coefficient * tl.load(gradient + 2 * image) + sign * tl.load(gradient + 2 * image + 1)
    per_detail = derivative / size / (deviation + 1)
    per_variance = tl.where(variance > 1e-6, -per_detail * coefficient / deviation, 0.0)
    store_three(out, image, size, at, inside, per_detail, per_variance, centre - detail)


@entry
def _gather(
    size: int,
    grey: tl.tensor,
    taps: tl.tensor,
    terms: tl.tensor,
    out: tl.tensor,
    width: int,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    centre, row, column = tl.load(grey + image * size + at, inside, 0), at // width, at % width
    total = tl.load(terms + 3 * image * size + at, inside, 0)
    for i in range(_SIDE):
        down = i - _REACH
        has_row = inside & (row + down >= 0) & (row + down < size // width)
        for j in range(_SIDE):
            across = j - _REACH
            exists = has_row & (column + across >= 0) & (column + across < width)
            address = terms + 3 * image * size + at + width * down + across
            per_detail, per_variance = tl.load(address, exists, 0), tl.load(address + size, exists, 0)
            mean = tl.load(address + size + size, exists, 0)
            total += tl.load(taps + i) * tl.load(taps + j) * (per_variance * (centre - mean) - per_detail)
    tl.store(out + image * size + at, total, inside)


def _mscn_moments(grey: Tensor) -> Tensor:
    out, taps = empty(grey, len(grey), blocks_in(grey[0].numel()), 2), vector(WINDOW.taps, grey.device)
    launch(_moments, len(grey), grey[0].numel(), grey.contiguous(), taps, out, grey.shape[2])
    return out.sum(1)


def _gradients(gradient: Tensor, grey: Tensor) -> Tensor:
    (count, height, width), grey, taps = grey.shape, grey.contiguous(), vector(WINDOW.taps, grey.device)
    terms, out = empty(grey, count, 3, height, width), empty(grey, *grey.shape)
    launch(_window_gradients, count, height * width, grey, taps, gradient.contiguous(), terms, width)
    launch(_gather, count, height * width, grey, taps, terms, out, width)
    return out


TritonKernel(mscn_moments, _mscn_moments, _gradients, is_float32).register()
