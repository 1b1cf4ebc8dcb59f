"""Phase congruency in strips that stay in the cache.

Each orientation's window lies in one half of the frequency plane. So the first pass of the inverse
transform needs only half of the rows or, on the transposed spectrum, half of the columns. The second
pass runs on a few lines at a time, which are used up at once.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from enhtorch.features import log_gabor
from enhtorch.ops.backend import constant
from enhtorch.ops.cpu.jit import Array, array, for_each_image, kernel

_EPSILON = np.float32(log_gabor.EPSILON)
_SLOPE = np.float32(log_gabor.SPREAD_GAIN / (log_gabor.SCALES - 1))
_OFFSET = np.float32(_SLOPE + log_gabor.SPREAD_GAIN * log_gabor.SPREAD_CUTOFF)
_SERIES = tuple(np.float32(1 / math.factorial(n)) for n in range(8))
_ZERO, _ONE, _TINY = np.float32(0), np.float32(1), np.float32(1e-20)
_STRIP_PIXELS = 8192


class _HalfPlane(NamedTuple):
    angle: float
    rows: slice
    radial: Array
    angular: Array


@constant(maxsize=16)
def _half_planes(height: int, width: int) -> tuple[list[_HalfPlane], list[_HalfPlane]]:
    """The orientations that lie in half of the rows, and those that lie in half of the columns."""
    radial, angular = log_gabor.build_filter_bank(height, width, torch.device("cpu"))
    upright, transposed = array(radial), array(radial.transpose(1, 2))
    by_rows, by_columns = [], []
    for angle, window in zip(log_gabor.ANGLES, angular):
        if abs(math.cos(angle)) < 0.7:
            rows = slice((height + 1) // 2, height)
            by_rows.append(_HalfPlane(angle, rows, upright, array(window[rows].clone())))
        else:
            rows = slice(0, (width + 1) // 2) if math.cos(angle) > 0 else slice((width + 1) // 2, width)
            by_columns.append(_HalfPlane(angle, rows, transposed, array(window.T[rows])))
    return by_rows, by_columns


@kernel
def _filter(spectrum: Array, radial: Array, angular: Array, out: Array) -> None:
    for j in range(len(radial)):
        gain = radial[j] * angular[j]
        out[2 * j], out[2 * j + 1] = spectrum[2 * j] * gain, spectrum[2 * j + 1] * gain


@kernel
def _turn(rows: Array, first_column: int, offset: int, strip: Array) -> None:
    """Lay columns of `rows` into the lines of `strip`, from `offset` on."""
    first, shift = np.uint64(first_column), np.uint64(offset)
    lines = np.uint64(min(len(strip), rows.shape[1] - first_column))
    for top in range(0, len(rows), 8):
        for j in range(lines):
            for i in range(np.uint64(top), np.uint64(min(top + 8, len(rows)))):
                strip[j, shift + i] = rows[i, first + j]


@kernel
def _gather_strip(halves: tuple[Array, ...], first_column: int, offset: int, strip: Array) -> None:
    for scale in range(len(halves)):
        _turn(halves[scale], first_column, offset, strip[scale])


@kernel
def _combine_scales(responses: Array, start: int, planes: Array) -> None:
    """From four interleaved complex responses: the finest one's amplitude, the energy, and weight / Σ A."""
    a, b, c, d = responses[0], responses[1], responses[2], responses[3]
    finest, energy, gain = planes[0, start:], planes[1, start:], planes[2, start:]
    for j in range(min(len(a) // 2, len(finest))):
        ax, ay, bx, by = a[2 * j], a[2 * j + 1], b[2 * j], b[2 * j + 1]
        cx, cy, dx, dy = c[2 * j], c[2 * j + 1], d[2 * j], d[2 * j + 1]
        first, second = np.sqrt(ax * ax + ay * ay), np.sqrt(bx * bx + by * by)
        third, fourth = np.sqrt(cx * cx + cy * cy), np.sqrt(dx * dx + dy * dy)
        total = first + second + third + fourth
        x, y = ax + bx + cx + dx, ay + by + cy + dy
        power = x * x + y * y
        deviation = abs(ay * x - ax * y) + abs(by * x - bx * y) + abs(cy * x - cx * y) + abs(dy * x - dx * y)

        # exp(16 t) as a series in t, squared four times: a call to exp would not vectorise.
        t = (_OFFSET - _SLOPE * total / (max(first, second, third, fourth) + _EPSILON)) * np.float32(1 / 16)
        odds = _SERIES[4] + t * (_SERIES[5] + t * (_SERIES[6] + t * _SERIES[7]))
        odds = _ONE + t * (_ONE + t * (_SERIES[2] + t * (_SERIES[3] + t * odds)))
        for _ in range(4):
            odds *= odds
        finest[j] = first
        energy[j] = (power - deviation) / (np.sqrt(power) + _EPSILON)
        gain[j] = _ONE / (total * (_ONE + odds) + _TINY)


@kernel
def _add_moments(energy: Array, gain: Array, noise: float, angle: float, moments: Array) -> None:
    threshold, cosine, sine = np.float32(noise), np.float32(np.cos(2 * angle)), np.float32(np.sin(2 * angle))
    total, along, across = moments[0], moments[1], moments[2]
    for j in range(len(total)):
        congruency = (energy[j] - threshold) * gain[j] if energy[j] > threshold else _ZERO
        power = congruency * congruency
        total[j] += power
        along[j] += power * cosine
        across[j] += power * sine


@kernel
def _maximum_moment(upright: Array, turned: Array, out: Array) -> None:
    height, width = out.shape
    for left in range(0, width, 16):
        for i in range(np.uint64(height)):
            for j in range(np.uint64(left), np.uint64(min(left + 16, width))):
                along, across = upright[1, i, j] + turned[1, j, i], upright[2, i, j] + turned[2, j, i]
                total = upright[0, i, j] + turned[0, j, i]
                out[i, j] = (total + np.sqrt(along * along + across * across)) * np.float32(1 / 6)


@kernel
def _choose(values: Array, cut: np.float32, count: int, mask: Array) -> None:
    height, width = values.shape
    for i in range(height):
        row, chosen = values[i], mask[i]
        for j in range(width):
            chosen[j] = row[j] > cut
            count -= row[j] > cut
    for j in range(width):
        for i in range(height):
            if count <= 0:
                return
            if values[i, j] == cut:
                mask[i, j] = True
                count -= 1


def _partitioned(values: Array, rank: int) -> Array:
    """Partition in place. Floats that are not negative sort as their bits do, and integers sort faster."""
    values.view(np.int32).partition(rank)
    return values


def _median(values: Array) -> float:
    middle = len(values) // 2
    upper = _partitioned(values, middle)[middle]
    return (upper + (upper if len(values) % 2 else values[:middle].max())) / 2


def _inverse(lines: Tensor) -> Array:
    return torch.fft.ifft(lines, norm="forward").numpy()


def _moments(spectrum: Array, half_planes: list[_HalfPlane]) -> Array:
    """The three sums of the moment, over these orientations. They come out transposed."""
    height, width = spectrum.shape
    moments, planes = np.zeros((3, height * width), np.float32), np.empty((3, height * width), np.float32)
    lines = min(width, max(1, _STRIP_PIXELS // height))
    for angle, rows, radial, angular in half_planes:
        filtered = torch.empty(angular.shape, dtype=torch.complex64)
        source, target = (half.view(np.float32).ravel() for half in (spectrum[rows], filtered.numpy()))
        halves = []
        for band in radial:
            _filter(source, band[rows].ravel(), angular.ravel(), target)
            halves.append(_inverse(filtered).view(np.uint64))
        strip = torch.zeros(log_gabor.SCALES, lines, height, dtype=torch.complex64)
        pairs = strip.numpy().view(np.uint64)
        for first in range(0, width, lines):
            _gather_strip(tuple(halves), first, rows.start, pairs)
            _combine_scales(_inverse(strip).view(np.float32).reshape(len(strip), -1), first * height, planes)
        _add_moments(planes[1], planes[2], log_gabor.NOISE_PER_MEDIAN * _median(planes[0]), angle, moments)
    return moments.reshape(3, width, height)


def phase_congruency(grey: Tensor) -> Tensor:
    by_rows, by_columns = _half_planes(*grey.shape[1:])

    def measure(image: Array, out: Array) -> None:
        centred = torch.from_numpy((image - image.mean()) / np.float32(image.size))
        spectrum = torch.fft.fft2(centred.to(torch.complex64))
        _maximum_moment(_moments(array(spectrum.T), by_columns), _moments(array(spectrum), by_rows), out)

    maps = np.empty(grey.shape, np.float32)
    for_each_image(measure, (array(grey), maps))
    return torch.from_numpy(maps)


def largest(values: Tensor, count: int) -> Tensor:
    def choose(image: Array, mask: Array) -> None:
        rank = image.size - count
        _choose(image, _partitioned(image.flatten(), rank)[rank], count, mask)

    masks = np.empty(values.shape, bool)
    for_each_image(choose, (array(values), masks))
    return torch.from_numpy(masks)
