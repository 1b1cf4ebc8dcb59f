"""Contrast energy, a row at a time."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.cpu.filters import taps_array, weighted_sum
from enhtorch.ops.cpu.jit import Array, array, for_each_image, kernel
from enhtorch.ops.filters import Filter, border_index


@kernel
def _responses(rgb: Array, mix: Array, taps: Array, rows: Array, columns: Array, out: Array) -> None:
    """The magnitude of one channel's two responses. Only the rows under the kernel are kept."""
    size, width = len(taps), rgb.shape[2]
    margin, pitch = (len(columns) - width) // 2, len(columns)
    ring = np.empty(size * pitch, np.float32)
    across, down = np.empty(width, np.float32), np.empty(width, np.float32)
    starts = np.empty(size, np.uint64)
    of_red, of_green, of_blue = mix[0], mix[1], mix[2]
    for position in range(1, len(rows)):
        line = ring[position % size * pitch :]
        inner = line[margin:]
        red, green, blue = rgb[0, rows[position]], rgb[1, rows[position]], rgb[2, rows[position]]
        for j in range(width):
            inner[j] = of_red * red[j] + of_green * green[j] + of_blue * blue[j]
        for j in range(margin):
            line[j], inner[width + j] = inner[columns[j]], inner[columns[margin + width + j]]
        i = position - size
        if i < 0:
            continue
        centre, slot = (i + margin) % size * pitch, (i + 1) % size
        for k in range(size):
            starts[k] = centre + 1 + k
        weighted_sum(ring, starts, taps, across)
        for k in range(size):
            starts[k] = (slot + k if slot + k < size else slot + k - size) * pitch + margin
        weighted_sum(ring, starts, taps, down)
        row = out[i]
        for j in range(width):
            row[j] = np.sqrt(across[j] * across[j] + down[j] * down[j])


@kernel
def _pooled(responses: Array, gain: float, threshold: float) -> float:
    # Floats that are not negative sort as their bits do, and an integer maximum vectorises.
    bits, top = responses.reshape(-1).view(np.int32), np.zeros(1, np.int32)
    highest = np.int32(0)
    for j in range(bits.size):
        highest = np.int32(max(highest, bits[j]))
    top[0] = highest
    peak = top.view(np.float32)[0]
    knee, floor = np.float32(gain * peak + 1e-12), np.float32(threshold)
    total = 0.0
    for i in range(len(responses)):
        row, subtotal = responses[i], np.float32(0)
        for j in range(len(row)):
            energy = peak * row[j] / (row[j] + knee) - floor
            subtotal += energy if energy > 0 else np.float32(0)
        total += subtotal
    return total / responses.size


def contrast_energies(
    rgb: Tensor,
    channels: tuple[tuple[float, float, float], ...],
    thresholds: tuple[float, ...],
    derivative: Filter,
    gain: float,
) -> Tensor:
    """(N, 3) from uint8 images. The first tap of `derivative` is zero, and is skipped."""
    rows, columns = (
        array(border_index(side, derivative.before, derivative.after, derivative.border, rgb.device))
        for side in rgb.shape[2:]
    )

    def measure(image: Array, out: Array) -> None:
        responses = np.empty(image.shape[1:], np.float32)
        for i, (mix, threshold) in enumerate(zip(channels, thresholds)):
            _responses(image, taps_array(mix), taps_array(derivative.taps[1:]), rows, columns, responses)
            out[i] = _pooled(responses, gain, threshold)

    energies = np.empty((len(rgb), len(channels)), np.float32)
    for_each_image(measure, (array(rgb), energies))
    return torch.from_numpy(energies)
