"""Contrast energy, a few rows at a time."""

import numpy as np
import torch

from enhtorch.features.contrast_energy import CHANNELS, DERIVATIVE, GAIN, THRESHOLDS, contrast_energies
from enhtorch.kernels.cpu.filters import apply_matrix
from enhtorch.kernels.cpu.jit import Array, aligned, array, inlined, kernel, register_measure
from enhtorch.kernels.cpu.pixels import channels
from enhtorch.kernels.cpu.simd.lanes import LANES, Lanes, load, sqrt, store, zeros
from enhtorch.ops.filters import border_index

_BAND_ROWS = 64  # A band of this many rows stays in the cache.
_CACHE_LINE = 16  # The floats in a cache line.
_MIXES = np.array(CHANNELS, np.float32)
_TAPS = np.array(DERIVATIVE.taps[1:], np.float32)  # The first of these taps is zero.
_ZERO = np.float32(0)
_FLOOR = np.float32(1e-6)
Rows = tuple[Lanes, ...]


@inlined
def _plus(sums: Rows, tap: float, rows: Rows) -> Rows:
    return sums[0] + tap * rows[0], sums[1] + tap * rows[1], sums[2] + tap * rows[2], sums[3] + tap * rows[3]


@inlined
def _rows(band: Array, at: int, pitch: int) -> Rows:
    return load(band, at), load(band, at + pitch), load(band, at + 2 * pitch), load(band, at + 3 * pitch)


@inlined
def _four_responses(band: Array, left: int, top: int, pitch: int) -> tuple[Rows, Rows]:
    """Filter four rows across and down together, so that the sums overlap and each row is loaded once."""
    across = down = zeros(), zeros(), zeros(), zeros()
    window = _rows(band, top - pitch, pitch)
    for k in range(len(_TAPS)):
        window = window[1], window[2], window[3], load(band, top + (k + 3) * pitch)
        across, down = _plus(across, _TAPS[k], _rows(band, left + k, pitch)), _plus(down, _TAPS[k], window)
    return across, down


@kernel
def _responses(rgb: Array, mix: Array, rows: Array, columns: Array, band: Array, out: Array) -> None:
    """Write the magnitude of one channel's two responses and, if `out` has three planes, the responses.

    `band` holds some rows of the extended channel, so few that they stay in the cache.
    """
    (height, width), pitch, margin = rgb.shape[1:], band.shape[1], len(_TAPS) // 2
    count, of_red, of_green, of_blue = len(band) - 2 * margin, mix[0], mix[1], mix[2]
    for first in range(0, height, count):
        top = min(first, height - count)
        for i in range(len(band)):
            line, row = band[i], rows[top + i]
            inner, red, green, blue = line[margin:], rgb[0, row], rgb[1, row], rgb[2, row]
            for j in range(width):
                inner[j] = of_red * red[j] + of_green * green[j] + of_blue * blue[j]
            for j in range(margin):
                line[j], inner[width + j] = inner[columns[j]], inner[columns[margin + width + j]]
        for next_row in range(0, count, 4):
            for next_column in range(0, width, LANES):
                i, j = min(next_row, count - 4), min(next_column, width - LANES)
                starts = (i + margin) * pitch + j + 1, (i + 1) * pitch + j + margin
                across, down = _four_responses(band, *starts, pitch)
                for k in range(4):
                    place = (top + i + k) * width + j
                    store(out, place, sqrt(across[k] * across[k] + down[k] * down[k]))
                    if len(out) > 1:
                        store(out, place + height * width, across[k])
                        store(out, place + 2 * height * width, down[k])


@kernel
def _peak(magnitudes: Array) -> np.float32:
    # Floats that are not negative sort as their bits do, and an integer maximum vectorises.
    bits, highest = magnitudes.reshape(-1).view(np.int32), np.int32(0)
    for j in range(bits.size):
        highest = np.int32(max(highest, bits[j]))
    return np.int32(highest).view(np.float32)


@kernel
def _pooled(magnitudes: Array, gain: float, threshold: float) -> float:
    peak, total = _peak(magnitudes), 0.0
    knee, floor = np.float32(gain * peak + 1e-12), np.float32(threshold)
    for i in range(len(magnitudes)):
        row, subtotal = magnitudes[i], _ZERO
        for j in range(len(row)):
            energy = peak * row[j] / (row[j] + knee) - floor
            subtotal += energy if energy > 0 else _ZERO
        total += np.float64(subtotal)
    return total / magnitudes.size


@kernel
def _pooled_gradients(planes: Array, gain: float, threshold: float) -> None:
    """Replace the two responses by the derivatives of the summed energy."""
    magnitudes, across, down = channels(planes)
    peak, summit = _peak(magnitudes), 0
    while summit < len(magnitudes) - 1 and magnitudes[summit] != peak:
        summit += 1
    direction = across[summit] / (peak + _FLOOR), down[summit] / (peak + _FLOOR)
    knee, floor, per_peak = np.float32(gain * peak + 1e-12), np.float32(threshold), _ZERO
    for j in range(len(magnitudes)):
        inverse = np.float32(1) / (magnitudes[j] + knee)
        share = magnitudes[j] * inverse
        counts = peak * share > floor
        per_peak += share * share if counts else _ZERO
        derivative = peak * knee * inverse * inverse / (magnitudes[j] + _FLOOR) if counts else _ZERO
        across[j], down[j] = derivative * across[j], derivative * down[j]
    across[summit] += per_peak * direction[0]
    down[summit] += per_peak * direction[1]


@kernel
def _unmix(across: Array, down: Array, mix: Array, out: Array) -> None:
    for i in range(len(across)):
        for channel in range(3):
            row, first, second, weight = out[channel, i], across[i], down[i], mix[channel]
            for j in range(len(row)):
                row[j] += weight * (first[j] + second[j])


def _respond(image: Array, mix: Array, planes: Array) -> None:
    height, width = image.shape[1:]
    margins = DERIVATIVE.before, DERIVATIVE.after, DERIVATIVE.border, torch.device("cpu")
    # An odd count of cache lines in a row spreads a column over the whole cache.
    pitch = _CACHE_LINE * (-(-(width + len(_TAPS)) // _CACHE_LINE) | 1)
    band = aligned(min(height, _BAND_ROWS) + len(_TAPS), pitch)
    _responses(image, mix, *(array(border_index(side, *margins)) for side in (height, width)), band, planes)


def _measure(image: Array, out: Array) -> None:
    planes = aligned(1, *image.shape[1:])
    for i, (mix, threshold) in enumerate(zip(_MIXES, THRESHOLDS)):
        _respond(image, mix, planes)
        out[i] = _pooled(planes[0], GAIN, threshold)


def _gradients(image: Array, gradient: Array, out: Array) -> None:
    height, width = image.shape[1:]
    planes, out[:] = aligned(3, height, width), 0
    for mix, threshold, scale in zip(_MIXES, THRESHOLDS, gradient / np.float32(height * width)):
        _respond(image, mix, planes)
        _pooled_gradients(planes, GAIN, threshold)
        across = apply_matrix(planes[1], -1, DERIVATIVE, width, transposed=True)
        _unmix(across, apply_matrix(planes[2], -2, DERIVATIVE, height, transposed=True), scale * mix, out)


register_measure(contrast_energies, (3,), _measure, _gradients)
