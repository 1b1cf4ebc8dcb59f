"""Contrast energy: one pass for the responses and their peaks, and one to pool them."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from enhtorch.features.contrast_energy import CHANNELS, DERIVATIVE, GAIN, THRESHOLDS, contrast_energies
from enhtorch.kernels.base import Kept
from enhtorch.kernels.triton.filters import apply_matrix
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

_RED, _GREEN, _BLUE = map(tl.constexpr, CHANNELS[0])
_GAIN = tl.constexpr(GAIN)
_TAPS = tl.constexpr(len(DERIVATIVE.taps))
_MARGIN = tl.constexpr(DERIVATIVE.before)


@triton.jit
def _filtered(
    rgb: tl.tensor,
    taps: tl.tensor,
    image: tl.tensor,
    size: int,
    at: tl.tensor,
    inside: tl.tensor,
    position: tl.tensor,
    length: int,
    step: int,
) -> Any:
    """Return the three channels' responses along one axis, with the "strips" border."""
    zero = tl.zeros(at.shape, tl.float32)
    grey, yb, rg = zero, zero, zero
    for k in range(1, _TAPS):  # The first tap is zero.
        other = position + k - _MARGIN
        other = tl.where(other < 0, other + _MARGIN, tl.where(other >= length, other - _MARGIN, other))
        address = rgb + 3 * image * size + at + (other - position) * step
        red, green = (
            tl.load(address, inside, 0).to(tl.float32),
            tl.load(address + size, inside, 0).to(tl.float32),
        )
        blue = tl.load(address + size + size, inside, 0).to(tl.float32)
        tap = tl.load(taps + k)
        grey += tap * (red * _RED + green * _GREEN + blue * _BLUE)
        yb += tap * ((red + green) * 0.5 - blue)
        rg += tap * (red - green)
    return grey, yb, rg


@entry
def _respond(
    size: int,
    rgb: tl.tensor,
    taps: tl.tensor,
    responses: tl.tensor,
    across: tl.tensor,
    down: tl.tensor,
    peaks: tl.tensor,
    width: int,
    KEEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    a, b, c = _filtered(rgb, taps, image, size, at, inside, at % width, width, 1)
    d, e, f = _filtered(rgb, taps, image, size, at, inside, at // width, size // width, width)
    if KEEPS:
        store_three(across, image, size, at, inside, a, b, c)
        store_three(down, image, size, at, inside, d, e, f)
    a, b, c = tl.sqrt(a * a + d * d + 1e-12), tl.sqrt(b * b + e * e + 1e-12), tl.sqrt(c * c + f * f + 1e-12)
    store_three(responses, image, size, at, inside, a, b, c)
    tl.store(peaks + slot(3), tl.max(a))
    tl.store(peaks + slot(3) + 1, tl.max(b))
    tl.store(peaks + slot(3) + 2, tl.max(c))


@entry
def _pool(
    size: int,
    responses: tl.tensor,
    peaks: tl.tensor,
    thresholds: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Compute the mean energy, and its derivative in the peak."""
    plane, at, inside = place(size, BLOCK)
    response, peak = tl.load(responses + plane * size + at, inside, 0), tl.load(peaks + plane)
    share = response / (response + peak * _GAIN)
    energy = peak * share - tl.load(thresholds + plane % 3)
    tl.store(out + slot(2), tl.sum(tl.maximum(energy, 0.0)) / size)
    tl.store(out + slot(2) + 1, tl.sum(tl.where(energy > 0, share * share, 0.0)) / size)


@entry
def _pool_back(
    size: int,
    responses: tl.tensor,
    peaks: tl.tensor,
    thresholds: tl.tensor,
    sums: tl.tensor,
    summits: tl.tensor,
    gradient: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    """Compute the derivative in each response's magnitude, divided by that magnitude."""
    plane, at, inside = place(size, BLOCK)
    response, peak = tl.load(responses + plane * size + at, inside, 1), tl.load(peaks + plane)
    ratio = peak / (response + peak * _GAIN)
    derivative = tl.where(
        ratio * response > tl.load(thresholds + plane % 3), ratio * _GAIN * ratio / size, 0.0
    )
    derivative += tl.where(at == tl.load(summits + plane), tl.load(sums + 2 * plane + 1), 0.0)
    tl.store(out + plane * size + at, tl.load(gradient + plane) * derivative / response, inside)


def _energies(rgb: Tensor) -> Kept:
    count, size, keeps = len(rgb), rgb[0, 0].numel(), rgb.requires_grad
    responses, peaks = empty(rgb, *rgb.shape), empty(rgb, count, blocks_in(size), 3)
    across, down = (empty(rgb, *(rgb.shape if keeps else (1,))) for _ in range(2))
    taps = vector(DERIVATIVE.taps, rgb.device)
    launch(
        _respond,
        count,
        size,
        rgb.contiguous(),
        taps,
        responses,
        across,
        down,
        peaks,
        rgb.shape[3],
        KEEPS=keeps,
    )
    peaks, sums = peaks.amax(1), empty(rgb, count, 3, blocks_in(size), 2)
    launch(_pool, 3 * count, size, responses, peaks, vector(THRESHOLDS, rgb.device), sums)
    sums = sums.sum(2)
    return Kept(sums[..., 0].contiguous(), (responses, across, down, peaks, sums))


def _gradients(
    gradient: Tensor,
    rgb: Tensor,
    responses: Tensor,
    across: Tensor,
    down: Tensor,
    peaks: Tensor,
    sums: Tensor,
) -> Tensor:
    count, _, height, width = rgb.shape
    factors, summits = empty(rgb, *rgb.shape), responses.flatten(2).argmax(2)
    tensors = responses, peaks, vector(THRESHOLDS, rgb.device), sums, summits, gradient.contiguous(), factors
    launch(_pool_back, 3 * count, height * width, *tensors)
    channels = apply_matrix(factors * across, -1, DERIVATIVE, width, True)
    channels += apply_matrix(factors.mul_(down), -2, DERIVATIVE, height, True)
    mixes = vector(CHANNELS, rgb.device)[..., None, None]
    return (
        (channels[:, :1] * mixes[0]).addcmul_(channels[:, 1:2], mixes[1]).addcmul_(channels[:, 2:], mixes[2])
    )


TritonKernel(contrast_energies, _energies, _gradients).register()
