"""A filter along one axis, and its transpose for the backward pass."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.backend import needs_gradient
from enhtorch.ops.cpu.jit import Array, array, for_each_image, kernel
from enhtorch.ops.filters import Filter, border_index

_ZERO = np.float32(0)


@kernel
def weighted_sum(source: Array, starts: Array, taps: Array, out: Array) -> None:
    """out[j] = Σ_k taps[k] · source[starts[k] + j], several taps a sweep to spare writes to `out`.

    `starts` is unsigned, since an index that may be negative keeps a loop from vectorising.
    """
    size, done = np.uint64(len(out)), 0
    while done < len(taps):
        adds = done > 0
        a, b, c, d = _four(starts, done, starts[0])
        p, q, r, s = _four(taps, done, _ZERO)
        if len(taps) - done <= 4:
            for j in range(size):
                part = p * source[a + j] + q * source[b + j] + r * source[c + j] + s * source[d + j]
                out[j] = part + out[j] if adds else part
        else:
            e, f, g, h = _four(starts, done + 4, starts[0])
            t, u, v, w = _four(taps, done + 4, _ZERO)
            for j in range(size):
                part = p * source[a + j] + q * source[b + j] + r * source[c + j] + s * source[d + j]
                part += t * source[e + j] + u * source[f + j] + v * source[g + j] + w * source[h + j]
                out[j] = part + out[j] if adds else part
        done += 8


@kernel
def _four(values: Array, first: int, filler: Any) -> tuple[Any, Any, Any, Any]:
    left = len(values) - first
    return (
        values[first],
        values[first + 1] if left > 1 else filler,
        values[first + 2] if left > 2 else filler,
        values[first + 3] if left > 3 else filler,
    )


@kernel
def _spread(source: Array, starts: Array, taps: Array, out: Array) -> None:
    """The transpose of `weighted_sum`."""
    for k in range(len(taps)):
        start, tap = starts[k], taps[k]
        for j in range(np.uint64(len(source))):
            out[start + j] += tap * source[j]


@kernel
def _down_columns(
    full: Array, filtered: Array, taps: Array, stride: int, index: Array, _: int, back: bool
) -> None:
    flat, starts = full.reshape(-1), (index * full.shape[1]).astype(np.uint64)
    for i in range(len(filtered)):
        if back:
            _spread(filtered[i], starts[stride * i :], taps, flat)
        else:
            weighted_sum(flat, starts[stride * i :], taps, filtered[i])


@kernel
def _lay_out(row: Array, index: Array, slots: Array, before: int, stride: int, line: Array) -> None:
    """Copy the extended row to `line` phase by phase, so that every tap reads a contiguous run."""
    first = last = 0
    if stride <= 2:  # Away from the border the common strides need no look-up, and so vectorise.
        first = -(-before // stride) * stride
        count = (min(len(row) + before, len(index)) - first) // stride
        source, even, odd = (
            row[first - before :],
            line[first // stride :],
            line[len(line) // 2 + first // 2 :],
        )
        if stride == 1:
            for j in range(count):
                even[j] = source[j]
        else:
            for j in range(count):
                even[j], odd[j] = source[2 * j], source[2 * j + 1]
        last = first + count * stride
    for border in (range(first), range(last, len(index))):
        for position in border:
            line[slots[position]] = row[index[position]]


@kernel
def _along_rows(
    full: Array, filtered: Array, taps: Array, stride: int, index: Array, before: int, back: bool
) -> None:
    run = (len(index) + stride - 1) // stride
    starts, slots = np.empty(len(taps), np.uint64), np.empty(len(index), np.uint32)
    for k in range(len(taps)):
        starts[k] = k % stride * run + k // stride
    for position in range(len(index)):
        slots[position] = position % stride * run + position // stride
    line = np.zeros(run * stride, np.float32)
    for i in range(len(full)):
        row = full[i]
        if back:
            line[:] = 0
            _spread(filtered[i], starts, taps, line)
            for position in range(len(index)):
                row[np.uint64(index[position])] += line[slots[position]]
        else:
            _lay_out(row, index, slots, before, stride, line)
            weighted_sum(line, starts, taps, filtered[i])


@functools.lru_cache(64)
def taps_array(taps: tuple[float, ...]) -> Array:
    return np.array(taps, np.float32)


def _run(values: Tensor, dim: int, spec: Filter, full_length: int | None) -> Tensor:
    back, shape = full_length is not None, list(values.shape)
    index = border_index(
        full_length or shape[dim], spec.before, spec.after, spec.border, values.device
    ).numpy()
    shape[dim] = full_length or (len(index) - len(spec.taps)) // spec.stride + 1
    result = np.zeros(shape, np.float32) if back else np.empty(shape, np.float32)
    planes = tuple(a.reshape(math.prod(shape[:-2]), *a.shape[-2:]) for a in (array(values), result))
    run = _along_rows if dim == -1 else _down_columns
    for_each_image(
        run, planes[::-1] if back else planes, taps_array(spec.taps), spec.stride, index, spec.before, back
    )
    return torch.from_numpy(result)


class _Filtering(torch.autograd.Function):
    """A filter, or its transpose when `full_length`, the length before filtering, is given."""

    @staticmethod
    def forward(values: Tensor, dim: int, spec: Filter, full_length: int | None) -> Tensor:
        return _run(values, dim, spec, full_length)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, dim, spec, full_length = inputs
        ctx.opposite = dim, spec, None if full_length else values.shape[dim]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:  # type: ignore[override]
        return _Filtering.apply(gradient, *ctx.opposite), None, None, None


def filter_along(values: Tensor, dim: int, spec: Filter) -> Tensor:
    return (_Filtering.apply if needs_gradient(values) else _run)(values, dim, spec, None)
