"""MSCN's moments, a row at a time."""

import numpy as np

from enhtorch.features.naturalness import WINDOW, mscn_moments
from enhtorch.kernels.cpu.filters import apply_matrix
from enhtorch.kernels.cpu.jit import Array, aligned, inlined, kernel, register_measure
from enhtorch.kernels.cpu.simd.lanes import LANES, load, store, zeros

_TAPS = np.array(WINDOW.taps, np.float32)
_SIDE = len(_TAPS)
_REACH = len(_TAPS) // 2
_ZERO = np.float32(0)
_ONE = np.float32(1)
_MIDDLE = np.float32(128)
_FLOOR = np.float32(1e-6)


@kernel
def _centred(grey: Array) -> Array:
    """Return the image minus 128, within a black border, and wide enough for whole lanes."""
    height, width = grey.shape
    padded = np.full((height + 2 * _REACH, (width // LANES + 2) * LANES), -_MIDDLE)
    for i in range(height):
        row, inner = grey[i], padded[i + _REACH, _REACH:]
        for j in range(width):
            inner[j] = row[j] - _MIDDLE
    return padded


@kernel
def _windows(padded: Array, row: int, lines: Array) -> None:
    """Write a row's details and variances to lines 0 and 1. A flat window's detail is exactly 0."""
    pitch = padded.shape[1]
    middle, steps, squares = (row + _REACH) * pitch, 2 * pitch, 3 * pitch
    for j in range(0, pitch, LANES):
        centre, step, power = load(padded, middle + j), zeros(), zeros()
        for k in range(_SIDE):
            value = load(padded, (row + k) * pitch + j)
            step, power = step + _TAPS[k] * (centre - value), power + _TAPS[k] * (value * value)
        store(lines, steps + j, step)
        store(lines, squares + j, power)
    for j in range(0, pitch - LANES, LANES):
        centre, detail, power = load(padded, middle + j + _REACH), zeros(), zeros()
        for k in range(_SIDE):
            step = centre - load(padded, middle + j + k) + load(lines, steps + j + k)
            detail, power = detail + _TAPS[k] * step, power + _TAPS[k] * load(lines, squares + j + k)
        store(lines, j, detail)
        store(lines, pitch + j, power - (centre - detail) * (centre - detail))


@inlined
def _deviation(variance: float) -> float:
    return np.sqrt(variance if variance > _FLOOR else _FLOOR)


@kernel
def _measure(grey: Array, out: Array) -> None:
    padded, squares, sizes = _centred(grey), 0.0, 0.0
    lines = np.empty((4, padded.shape[1]), np.float32)
    details, variances = lines[0], lines[1]
    for i in range(len(grey)):
        _windows(padded, i, lines)
        row_squares = row_sizes = _ZERO
        for j in range(grey.shape[1]):
            coefficient = details[j] / (_deviation(variances[j]) + _ONE)
            row_squares, row_sizes = row_squares + coefficient * coefficient, row_sizes + abs(coefficient)
        squares, sizes = squares + np.float64(row_squares), sizes + np.float64(row_sizes)
    out[0], out[1] = squares / grey.size, sizes / grey.size


@kernel
def _window_gradients(grey: Array, gradient: Array, direct: Array, terms: Array) -> None:
    """Compute the derivatives in each window's own pixel, and as `terms` those in its two moments.

    The one in the mean square is doubled.
    """
    padded, per_square, per_size = _centred(grey), gradient[0] + gradient[0], gradient[1]
    lines = np.empty((4, padded.shape[1]), np.float32)
    details, variances = lines[0], lines[1]
    for i in range(len(grey)):
        _windows(padded, i, lines)
        row, direct_row, per_mean, per_power = grey[i], direct[i], terms[0, i], terms[1, i]
        for j in range(len(row)):
            detail, deviation = details[j], _deviation(variances[j])
            inverse, sign = _ONE / (deviation + _ONE), np.float32(detail > 0) - np.float32(detail < 0)
            per_detail = (per_square * detail * inverse + per_size * sign) * inverse
            per_variance = -per_detail * detail * inverse / deviation if variances[j] > _FLOOR else _ZERO
            direct_row[j], per_power[j] = per_detail, per_variance
            per_mean[j] = -per_detail - per_variance * (row[j] - _MIDDLE - detail)


def _gradients(grey: Array, gradient: Array, out: Array) -> None:
    terms = aligned(2, *grey.shape)
    _window_gradients(grey, gradient / np.float32(grey.size), out, terms)
    for dim in (-2, -1):
        terms = apply_matrix(terms, dim, WINDOW, grey.shape[dim] + 2 * _REACH, transposed=True)
    per_mean, per_power = terms[:, _REACH:-_REACH, _REACH:-_REACH]
    out += per_mean + per_power * (grey - _MIDDLE)


register_measure(mscn_moments, (2,), _measure, _gradients)
