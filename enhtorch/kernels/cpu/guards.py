"""The loss's terms for range and colour, each in one pass."""

from typing import Any

import numpy as np

from enhtorch.kernels.cpu.jit import Array, inlined, kernel, register_measure
from enhtorch.kernels.cpu.pixels import channels
from enhtorch.loss.guards import BLACK_OFFSET, colour_change, range_excess

_ZERO, _ONE, _OFFSET = np.float32(0), np.float32(1), np.float32(BLACK_OFFSET)


@kernel
def _excess(output: Array, out: Array) -> None:
    values, total = output.reshape(-1), 0.0
    for i in range(len(values)):
        inside = values[i] if values[i] > 0 else _ZERO
        total += abs(values[i] - (inside if inside < 1 else _ONE))
    out[0] = total / len(values)


@kernel
def _excess_slopes(output: Array, gradient: Array, out: Array) -> None:
    values, slopes, slope = output.reshape(-1), out.reshape(-1), np.float32(gradient[0] / output.size)
    for i in range(len(values)):
        slopes[i] = slope * (np.float32(values[i] > 1) - np.float32(values[i] < 0))


@inlined
def _vector(planes: tuple[Array, Array, Array], i: int) -> Any:
    return planes[0][i] + _OFFSET, planes[1][i] + _OFFSET, planes[2][i] + _OFFSET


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
def _colour_slopes(output: Array, source: Array, gradient: Array, out: Array) -> None:
    outputs, sources, scale = channels(output), channels(source), np.float32(gradient[0] / output[0].size)
    for channel in range(3):
        own, original, slopes = outputs[channel], sources[channel], channels(out)[channel]
        for i in range(len(slopes)):
            a, b = _vector(outputs, i), _vector(sources, i)
            across = (own[i] + _OFFSET) * _dot(a, b) / _dot(a, a) - (original[i] + _OFFSET)
            slopes[i] = scale * across / np.sqrt(_dot(a, a) * _dot(b, b))


register_measure(range_excess, (), _excess, _excess_slopes)
register_measure(colour_change, (), _colour, _colour_slopes)
