"""Phase congruency around torch's FFT. Each response is written once and read once."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from enhtorch.features import log_gabor
from enhtorch.features.phase_congruency import median, orientations_at_once, phase_congruency, spectrum_of
from enhtorch.kernels.base import is_float32
from enhtorch.kernels.triton.launch import (
    TritonKernel,
    empty,
    entry,
    launch,
    place,
)
from enhtorch.ops.constants import vector

_SCALES = tl.constexpr(log_gabor.SCALES)
_ORIENTATIONS = tl.constexpr(len(log_gabor.ANGLES))
_EPSILON = tl.constexpr(log_gabor.EPSILON)
_NOISE = tl.constexpr(log_gabor.NOISE_PER_MEDIAN)
_SLOPE = tl.constexpr(log_gabor.SPREAD_SLOPE)
_OFFSET = tl.constexpr(log_gabor.SPREAD_OFFSET)
_PHASES = tuple((math.cos(2 * angle), math.sin(2 * angle)) for angle in log_gabor.ANGLES)


@triton.jit
def _pairs(planes: tl.tensor, plane: tl.tensor, size: int, at: tl.tensor) -> Any:
    """Return the addresses of complex numbers: (BLOCK, 2)."""
    return planes + 2 * (plane * size + at)[:, None] + tl.arange(0, 2)[None, :]


@entry
def _filter(
    size: int,
    spectra: tl.tensor,
    radial: tl.tensor,
    angular: tl.tensor,
    out: tl.tensor,
    count: int,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    spectrum = tl.load(_pairs(spectra, image, size, at), inside[:, None], 0)
    orientation = 0
    while orientation < count:
        window = tl.load(angular + orientation * size + at, inside, 0)
        for scale in range(_SCALES):
            gain = window * tl.load(radial + scale * size + at, inside, 0)
            plane = (image * count + orientation) * _SCALES + scale
            tl.store(_pairs(out, plane, size, at), spectrum * gain[:, None], inside[:, None])
        orientation += 1


@triton.jit
def _response(responses: tl.tensor, plane: tl.tensor, size: int, at: tl.tensor, inside: tl.tensor) -> Any:
    real, imaginary = tl.split(tl.load(_pairs(responses, plane, size, at), inside[:, None], 0))
    return real, imaginary, tl.sqrt(real * real + imaginary * imaginary)


@entry
def _sum_scales(
    size: int,
    responses: tl.tensor,
    finest: tl.tensor,
    energies: tl.tensor,
    gains: tl.tensor,
    first: int,
    count: int,
    BLOCK: tl.constexpr,
) -> None:
    """Return one orientation's finest amplitude, its energy, and its weight over the summed amplitudes."""
    plane, at, inside = place(size, BLOCK)
    x0, y0, a0 = _response(responses, plane * _SCALES, size, at, inside)
    x1, y1, a1 = _response(responses, plane * _SCALES + 1, size, at, inside)
    x2, y2, a2 = _response(responses, plane * _SCALES + 2, size, at, inside)
    x3, y3, a3 = _response(responses, plane * _SCALES + 3, size, at, inside)
    x, y, total = x0 + x1 + x2 + x3, y0 + y1 + y2 + y3, a0 + a1 + a2 + a3
    deviation = (
        tl.abs(y0 * x - x0 * y) + tl.abs(y1 * x - x1 * y) + tl.abs(y2 * x - x2 * y) + tl.abs(y3 * x - x3 * y)
    )
    spread, power = total / (tl.maximum(tl.maximum(a0, a1), tl.maximum(a2, a3)) + _EPSILON), x * x + y * y
    address = (plane // count * _ORIENTATIONS + first + plane % count) * size + at
    tl.store(finest + address, a0, inside)
    tl.store(energies + address, (power - deviation) / (tl.sqrt(power) + _EPSILON), inside)
    tl.store(gains + address, 1 / ((1 + tl.exp(-(spread * _SLOPE - _OFFSET))) * (total + 1e-20)), inside)


@entry
def _maximum_moment(
    size: int,
    energies: tl.tensor,
    gains: tl.tensor,
    medians: tl.tensor,
    phases: tl.tensor,
    out: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    zero = tl.zeros((BLOCK,), tl.float32)
    total, along, across = zero, zero, zero
    for orientation in range(_ORIENTATIONS):
        plane = image * _ORIENTATIONS + orientation
        energy = tl.load(energies + plane * size + at, inside, 0) - tl.load(medians + plane) * _NOISE
        congruency = tl.maximum(energy, 0.0) * tl.load(gains + plane * size + at, inside, 0)
        power = congruency * congruency
        total += power
        along += power * tl.load(phases + 2 * orientation)
        across += power * tl.load(phases + 2 * orientation + 1)
    tl.store(
        out + image * size + at, (total + tl.sqrt(along * along + across * across)) / _ORIENTATIONS, inside
    )


def _phase_congruency(grey: Tensor) -> Tensor:
    (count, height, width), size, step = grey.shape, grey[0].numel(), orientations_at_once(grey)
    radial, angular = log_gabor.filter_bank(height, width, grey.device)
    spectra = torch.view_as_real(spectrum_of(grey)).contiguous()
    finest, energies, gains = (empty(grey, count, len(angular), size) for _ in range(3))
    for first in range(0, len(angular), step):
        windows = angular[first : first + step]
        planes = empty(grey, count * len(windows) * len(radial), height, width, 2)
        launch(_filter, count, size, spectra, radial, windows, planes, len(windows))
        planes = torch.view_as_real(
            torch.fft.ifft2(torch.view_as_complex(planes), norm="forward")
        ).contiguous()
        launch(
            _sum_scales,
            count * len(windows),
            size,
            planes,
            finest,
            energies,
            gains,
            first,
            len(windows),
        )
        del planes
    out = empty(grey, *grey.shape)
    launch(_maximum_moment, count, size, energies, gains, median(finest), vector(_PHASES, grey.device), out)
    return out


TritonKernel(phase_congruency, _phase_congruency, None, is_float32).register()
