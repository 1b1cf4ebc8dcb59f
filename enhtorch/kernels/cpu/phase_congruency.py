"""Phase congruency in strips of a few lines, which stay in the cache.

Each orientation's window lies in one half of the frequency plane. So the first pass of the inverse
transform needs only half of the columns or, on the transposed spectrum, half of the rows. The second
pass gives all scales of one strip, which are used up at once.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from enhtorch.features import log_gabor
from enhtorch.features.log_gabor import EPSILON, SCALES, SPREAD_OFFSET, SPREAD_SLOPE
from enhtorch.features.phase_congruency import largest, phase_congruency
from enhtorch.kernels.cpu.jit import Array, aligned, array, for_each_image, inlined, kernel, register, scratch
from enhtorch.kernels.cpu.simd.fourier import (
    SAMPLE,
    Complex,
    Plan,
    inverse_transform,
    plan,
    sample,
    set_sample,
)
from enhtorch.kernels.cpu.simd.lanes import LANES, Lanes, absolute, load, maximum, sqrt, store, turn, zeros
from enhtorch.ops.constants import constant

_SERIES = tuple(1 / math.factorial(n) for n in range(8))
_LARGEST_RADIX = 1000  # A prime length costs its square. Beyond this, torch's transform is faster.


class _Orientation(NamedTuple):
    """`radial` and `angular` are the `strips` of the filter bank in which the window is open."""

    angle: float
    strips: slice
    radial: Array
    angular: Array


def _strips(plane: Array) -> Array:
    """Split (H, W) values into strips of columns: (strips, H, LANES). The last is padded with zeros."""
    strips = aligned(-(-plane.shape[1] // LANES), len(plane), LANES)
    strips[-1] = 0
    _cut(plane, strips)
    return strips


@kernel
def _cut(plane: Array, strips: Array) -> None:
    for strip in range(len(strips)):
        left = np.uint64(LANES * strip)
        for i in range(len(plane)):
            for j in range(np.uint64(min(LANES, plane.shape[1] - LANES * strip))):
                strips[strip, i, j] = plane[i, left + j]


@constant(maxsize=16)
def _orientations(height: int, width: int) -> tuple[list[_Orientation], list[_Orientation]]:
    """Return the orientations that lie in half of the columns and, transposed, in half of the rows."""
    radial, angular = log_gabor.build_filter_bank(height, width, torch.device("cpu"))

    def arrange(radial: Tensor, angular: Tensor, is_upright: bool) -> list[_Orientation]:
        bands, group = np.stack([_strips(array(band)) for band in radial], 1), []
        for angle, window in zip(log_gabor.ANGLES, angular):
            if (abs(math.cos(angle)) > 0.7) == is_upright:
                used = (window[:, 1:].amax(0) > 1e-6).nonzero().add_(1) // LANES
                strips = slice(int(used[0]), int(used[-1]) + 1)
                group.append(
                    _Orientation(angle, strips, bands[strips], _strips(array(window))[strips].copy())
                )
        return group

    return arrange(radial, angular, True), arrange(radial.mT, angular.mT, False)


@kernel
def _first_pass(
    real: Array, imaginary: Array, radial: Array, angular: Array, down: Plan, lines: Array, out: Array
) -> None:
    """Filter strips of columns and transform them. `out` gets strips of rows: (strips, scales, columns)."""
    height = real.shape[1]
    for strip in range(len(real)):
        for scale in range(SCALES):
            band = radial[strip, scale]
            for i in range(height):
                at = LANES * (strip * height + i)
                gain = load(band, LANES * i) * load(angular, at)
                set_sample(lines, i, (load(real, at) * gain, load(imaginary, at) * gain))
            inverse_transform(lines, down)
            for block in range(len(out)):
                target, start, place = out[block, scale], block * LANES * SAMPLE, strip * LANES * SAMPLE
                turn(lines, start, SAMPLE, target, place, SAMPLE)
                turn(lines, start + LANES, SAMPLE, target, place + LANES, SAMPLE)


@inlined
def _amplitude(z: Complex) -> Lanes:
    return sqrt(z[0] * z[0] + z[1] * z[1])


@inlined
def _deviation(z: Complex, summed: Complex) -> Lanes:
    return absolute(z[1] * summed[0] - z[0] * summed[1])


@inlined
def _exp(x: Lanes) -> Lanes:
    """Return exp(x) for x in -5..9, as a series in x / 16 that is squared four times."""
    t = x * (1 / 16)
    value = _SERIES[4] + t * (_SERIES[5] + t * (_SERIES[6] + t * _SERIES[7]))
    value = 1 + t * (1 + t * (_SERIES[2] + t * (_SERIES[3] + t * value)))
    for _ in range(4):
        value = value * value
    return value


@kernel
def second_pass(rows: Array, first: int, across: Plan, lines: Array, finest: Array, terms: Array) -> None:
    """Finish the transforms. Keep the finest amplitude, and as `terms` the energy and weight / Σ A."""
    width, columns = len(across.roots), rows.shape[2]
    for strip in range(len(rows)):
        for scale in range(SCALES):
            source, line = rows[strip, scale], lines[scale]
            for j in range(width):
                if first <= j < first + columns:
                    set_sample(line, j, sample(source, j - first))
                else:
                    set_sample(line, j, (0, 0))
            inverse_transform(line, across)
        for j in range(width):
            a, b = sample(lines, j), sample(lines, width + j)
            c, d = sample(lines, 2 * width + j), sample(lines, 3 * width + j)
            sizes = _amplitude(a), _amplitude(b), _amplitude(c), _amplitude(d)
            total = sizes[0] + sizes[1] + sizes[2] + sizes[3]
            highest = maximum(maximum(sizes[0], sizes[1]), maximum(sizes[2], sizes[3]))
            summed = a[0] + b[0] + c[0] + d[0], a[1] + b[1] + c[1] + d[1]
            power = summed[0] * summed[0] + summed[1] * summed[1]
            deviation = _deviation(a, summed) + _deviation(b, summed)
            deviation = deviation + _deviation(c, summed) + _deviation(d, summed)
            odds = _exp(SPREAD_OFFSET - SPREAD_SLOPE * total / (highest + EPSILON))
            energy = (power - deviation) / (sqrt(power) + EPSILON)
            store(finest, LANES * (strip * width + j), sizes[0])
            set_sample(terms, strip * width + j, (energy, 1 / (total * (1 + odds) + 1e-20)))


@kernel
def _sum_moments(terms: Array, noises: Array, phases: Array, moments: Array) -> None:
    """Add up pc², pc² cos 2θ and pc² sin 2θ over some orientations."""
    count = moments[0].size // LANES
    for i in range(count):
        total = along = across = zeros()
        for k in range(len(noises)):
            energy, gain = sample(terms, k * count + i)
            congruency = maximum(energy - noises[k], 0) * gain
            power = congruency * congruency
            total = total + power
            along = along + power * phases[k].real
            across = across + power * phases[k].imag
        store(moments, LANES * i, total)
        store(moments, LANES * (count + i), along)
        store(moments, LANES * (2 * count + i), across)


@kernel
def _maximum_moment(by_rows: Array, by_columns: Array, rows: Array, columns: Array, out: Array) -> None:
    """Add the two groups' sums, and sort the pixels into their places."""
    for left in range(0, len(columns), LANES):
        for i in range(np.uint64(len(rows))):
            line, strip, lane = out[rows[i]], i // np.uint64(LANES), i % np.uint64(LANES)
            for j in range(np.uint64(min(LANES, len(columns) - left))):
                column, column_strip = np.uint64(left) + j, np.uint64(left // LANES)
                total = by_rows[0, strip, column, lane] + by_columns[0, column_strip, i, j]
                along = by_rows[1, strip, column, lane] + by_columns[1, column_strip, i, j]
                across = by_rows[2, strip, column, lane] + by_columns[2, column_strip, i, j]
                line[columns[column]] = (total + np.sqrt(along * along + across * across)) * np.float32(1 / 6)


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


def _median(values: Array, count: int) -> float:
    """Return the median of the `count` smallest values."""
    middle = count // 2
    upper = _partitioned(values, middle)[middle]
    return (upper + (upper if count % 2 else values[:middle].max())) / 2


def _moments(spectrum: Array, orientations: list[_Orientation], name: str) -> Array:
    """Return the three sums of the moment, as strips of unsorted rows: (3, strips, width, LANES)."""
    height, width = spectrum.shape
    down, across, count = plan(height), plan(width), -(-height // LANES)
    real, imaginary, noises = _strips(spectrum.real), _strips(spectrum.imag), []
    column_lines, row_lines = aligned(count * LANES, SAMPLE), aligned(SCALES, width, SAMPLE)
    column_lines[height:] = 0
    finest = scratch("finest", count, width, LANES)
    terms = scratch("terms", len(orientations), count, width, SAMPLE)
    for (_, strips, radial, angular), its_terms in zip(orientations, terms):
        rows = scratch("rows", count, SCALES, len(angular) * LANES, SAMPLE)
        _first_pass(real[strips], imaginary[strips], radial, angular, down, column_lines, rows)
        second_pass(rows, strips.start * LANES, across, row_lines, finest, its_terms)
        finest[-1, :, (height - 1) % LANES + 1 :] = np.inf
        noises.append(log_gabor.NOISE_PER_MEDIAN * _median(finest.ravel(), height * width))
    moments = scratch(name, 3, count, width, LANES)
    phases = np.exp([2j * orientation.angle for orientation in orientations])
    _sum_moments(terms, np.array(noises, np.float32), phases.astype(np.complex64), moments)
    return moments


def _suits(grey: Tensor) -> bool:
    return max(radix for side in grey.shape[1:] for radix in plan(side).radices) <= _LARGEST_RADIX


def _phase_congruency(grey: Tensor) -> Tensor:
    upright, transposed = _orientations(*grey.shape[1:])
    rows, columns = (plan(side).order.view(np.uint64) for side in grey.shape[1:])

    def measure(image: Array, out: Array) -> None:
        centred = torch.from_numpy((image - image.mean()) / np.float32(image.size))
        spectrum = torch.fft.fft2(centred.to(torch.complex64)).numpy()
        sums = _moments(spectrum, upright, "upright"), _moments(spectrum.T, transposed, "transposed")
        _maximum_moment(*sums, rows, columns, out)

    maps = np.empty(grey.shape, np.float32)
    for_each_image(measure, (array(grey), maps))
    return torch.from_numpy(maps)


def _largest(values: Tensor, count: int) -> Tensor:
    def choose(image: Array, mask: Array) -> None:
        rank = image.size - count
        _choose(image, _partitioned(image.flatten(), rank)[rank], count, mask)

    masks = np.empty(values.shape, bool)
    for_each_image(choose, (array(values), masks))
    return torch.from_numpy(masks)


register(phase_congruency, _phase_congruency, None, _suits)
register(largest, _largest)
