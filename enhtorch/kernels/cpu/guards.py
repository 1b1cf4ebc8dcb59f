"""The loss's guard terms, each in one pass."""

from typing import Any

import numpy as np

from enhtorch.kernels.cpu.jit import Array, aligned, inlined, kernel, register_measure
from enhtorch.kernels.cpu.pixels import channels
from enhtorch.kernels.cpu.simd.lanes import LANES, load, store, zeros
from enhtorch.loss.guards import (
    BLACK_OFFSET,
    FLAT_VARIANCE,
    WINDOW_SIDE,
    colour_change,
    range_excess,
    structure_change,
)

_ZERO = np.float32(0)
_ONE = np.float32(1)
_OFFSET = np.float32(BLACK_OFFSET)
_FLAT = np.float32(FLAT_VARIANCE)
_PER_PIXEL = np.float32(WINDOW_SIDE**-2)
_MARGIN = WINDOW_SIDE - 1
_RUN = 1024


@kernel
def _excess(output: Array, out: Array) -> None:
    values, total = output.reshape(-1), 0.0
    for i in range(len(values)):
        inside = values[i] if values[i] > 0 else _ZERO
        total += abs(values[i] - (inside if inside < 1 else _ONE))
    out[0] = total / len(values)


@kernel
def _excess_gradients(output: Array, gradient: Array, out: Array) -> None:
    values, gradients, derivative = output.reshape(-1), out.reshape(-1), np.float32(gradient[0] / output.size)
    for i in range(len(values)):
        gradients[i] = derivative * (np.float32(values[i] > 1) - np.float32(values[i] < 0))


@inlined
def _clipped(value: float) -> Any:
    low = _ZERO if value < 0 else value  # NaN stays.
    return _ONE if low > 1 else low


@inlined
def _shown(value: float, derivative: float) -> Any:
    return derivative if (value >= 0) & (value <= 1) else _ZERO


@inlined
def _vector(planes: tuple[Array, Array, Array], i: int) -> Any:
    return (
        _clipped(planes[0][i]) + _OFFSET,
        _clipped(planes[1][i]) + _OFFSET,
        _clipped(planes[2][i]) + _OFFSET,
    )


@inlined
def _dot(a: Any, b: Any) -> Any:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _colour(output: Array, source: Array, out: Array) -> None:
    outputs, sources, total = channels(output), channels(source), 0.0
    for i in range(output[0].size):
        a, b = _vector(outputs, i), _vector(sources, i)
        total += _dot(a, b) / np.sqrt(_dot(a, a) * _dot(b, b))
    out[0] = 1 - total / output[0].size


@kernel
def _colour_gradients(output: Array, source: Array, gradient: Array, out: Array) -> None:
    outputs, sources, scale = channels(output), channels(source), np.float32(gradient[0] / output[0].size)
    to_red, to_green, to_blue = channels(out)
    for start in range(0, len(to_red), _RUN):
        # Three outputs and six inputs are too many arrays for one loop to vectorise.
        count, factors = min(_RUN, len(to_red) - start), np.empty((2, _RUN), np.float32)
        planes = outputs[0][start:], outputs[1][start:], outputs[2][start:]
        other = sources[0][start:], sources[1][start:], sources[2][start:]
        along, across = factors[0], factors[1]
        for i in range(count):
            a, b = _vector(planes, i), _vector(other, i)
            across[i] = scale / np.sqrt(_dot(a, a) * _dot(b, b))
            along[i] = across[i] * _dot(a, b) / _dot(a, a)
        for channel in range(3):
            x, y, gradients = (
                planes[channel],
                other[channel],
                (to_red, to_green, to_blue)[channel][start:],
            )
            for i in range(count):
                gradients[i] = _shown(
                    x[i], along[i] * (x[i] + _OFFSET) - across[i] * (_clipped(y[i]) + _OFFSET)
                )


@kernel
def _brightness(image: Array, out: Array) -> None:
    share, values = np.float32(1 / len(image)), out.reshape(-1)
    values[:] = -0.5
    for channel in range(len(image)):
        plane = image[channel].reshape(-1)
        for i in range(len(values)):
            values[i] += share * _clipped(plane[i])


@inlined
def _sum_across(row: Array, out: Array) -> None:
    for j in range(len(out)):
        total = _ZERO
        for k in range(WINDOW_SIDE):
            total += row[j + k]
        out[j] = total


@kernel
def _window_means(a: Array, b: Array, top: int, columns: Array, out: Array) -> None:
    """Compute the means of a, b, a², b² and ab, in the windows that start at row `top`."""
    for j in range(0, a.shape[1], LANES):
        at = min(j, a.shape[1] - LANES)
        sum_a = sum_b = aa = bb = ab = zeros()
        for k in range(WINDOW_SIDE):
            x, y = load(a, (top + k) * a.shape[1] + at), load(b, (top + k) * a.shape[1] + at)
            sum_a, sum_b, aa, bb, ab = sum_a + x, sum_b + y, aa + x * x, bb + y * y, ab + x * y
        for m, total in enumerate((sum_a, sum_b, aa, bb, ab)):
            store(columns, m * a.shape[1] + at, total * _PER_PIXEL)
    for m in range(5):
        _sum_across(columns[m], out[m])


@inlined
def _correlation(means: Array, j: int) -> Any:
    """Return the correlation, 1 / the product of the deviations, and the output's variance."""
    mean_a, mean_b = means[0, j], means[1, j]
    variance_a = max(means[2, j] - mean_a * mean_a, _ZERO) + _FLAT
    scale = _ONE / np.sqrt(variance_a * (max(means[3, j] - mean_b * mean_b, _ZERO) + _FLAT))
    return (means[4, j] - mean_a * mean_b + _FLAT) * scale, scale, variance_a


@kernel
def _structure(a: Array, b: Array, out: Array) -> None:
    rows, width, total = len(a) - _MARGIN, a.shape[1] - _MARGIN, 0.0
    columns, means = np.empty((5, a.shape[1]), np.float32), np.empty((5, width), np.float32)
    for top in range(rows):
        _window_means(a, b, top, columns, means)
        subtotal = _ZERO
        for j in range(width):
            subtotal += _correlation(means, j)[0]
        total += np.float64(subtotal)
    out[0] = 1 - total / (rows * width)


@kernel
def _structure_gradients(a: Array, b: Array, output: Array, gradient: float, out: Array) -> None:
    """Compute the gradient of the structure term.

    A window's derivative at a pixel is p + q a + r b. Each pixel sums p, q and r over its windows.
    """
    rows, width = len(a) - _MARGIN, a.shape[1] - _MARGIN
    factor = np.float32(-gradient * _PER_PIXEL / (rows * width * len(out)))
    columns, means = np.empty((5, a.shape[1]), np.float32), np.empty((5, width), np.float32)
    terms = np.zeros((3, width + 2 * _MARGIN), np.float32)
    recent = np.zeros((WINDOW_SIDE, 3, a.shape[1]), np.float32)
    gradients = np.empty(a.shape[1], np.float32)
    for i in range(len(a)):
        newest = recent[i % WINDOW_SIDE]
        if i < rows:
            _window_means(a, b, i, columns, means)
            p, q, r = terms[0, _MARGIN:], terms[1, _MARGIN:], terms[2, _MARGIN:]
            for j in range(width):
                correlation, r[j], variance = _correlation(means, j)
                q[j] = -correlation / variance
            for j in range(width):
                p[j] = -q[j] * means[0, j] - r[j] * means[1, j]
            for m in range(3):
                _sum_across(terms[m], newest[m])
        else:
            newest[:] = 0
        for j in range(0, len(gradients), LANES):
            at = min(j, len(gradients) - LANES)
            sum_p = sum_q = sum_r = zeros()
            for k in range(WINDOW_SIDE):
                start = 3 * k * len(gradients) + at
                sum_p, sum_q = sum_p + load(recent, start), sum_q + load(recent, start + len(gradients))
                sum_r = sum_r + load(recent, start + 2 * len(gradients))
            store(gradients, at, factor * (sum_p + sum_q * load(a[i], at) + sum_r * load(b[i], at)))
        for channel in range(len(out)):
            line, values = out[channel, i], output[channel, i]
            for j in range(len(line)):
                line[j] = _shown(values[j], gradients[j])


def _greys(output: Array, source: Array) -> Array:
    greys = aligned(2, *output.shape[1:])
    _brightness(output, greys[0])
    _brightness(source, greys[1])
    return greys


register_measure(
    structure_change,
    (),
    lambda output, source, out: _structure(*_greys(output, source), out),
    lambda output, source, gradient, out: _structure_gradients(
        *_greys(output, source), output, gradient[0], out
    ),
)
register_measure(range_excess, (), _excess, _excess_gradients)
register_measure(colour_change, (), _colour, _colour_gradients)
