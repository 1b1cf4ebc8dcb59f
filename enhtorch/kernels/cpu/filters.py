"""A filter along one axis as a sparse matrix, whose transpose is the backward pass."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.base import Kernel
from enhtorch.kernels.cpu.jit import Array, array, for_each_image, inlined, kernel
from enhtorch.kernels.cpu.simd.lanes import LANES, load, store, turn, zeros
from enhtorch.kernels.matrices import Sampling, register_matrices, sparse_matrix
from enhtorch.ops.filters import Filter

_RUN = 4 * LANES  # Four sums are made at once, so that none waits for its own last step.


@inlined
def _weighted_sum(source: Array, starts: Array, taps: Array, out: Array) -> None:
    """out[j] = Σ_k taps[k] · source[starts[k] + j]. The last step overlaps the one before it."""
    size = len(out)
    if size >= _RUN:
        for step in range(0, size, _RUN):
            j = min(step, size - _RUN)
            a = b = c = d = zeros()
            for k in range(len(taps)):
                tap, at = taps[k], starts[k] + j
                a, b = a + tap * load(source, at), b + tap * load(source, at + LANES)
                c, d = c + tap * load(source, at + 2 * LANES), d + tap * load(source, at + 3 * LANES)
            store(out, j, a)
            store(out, j + LANES, b)
            store(out, j + 2 * LANES, c)
            store(out, j + 3 * LANES, d)
    elif size >= LANES:
        for step in range(0, size, LANES):
            j, a = min(step, size - LANES), zeros()
            for k in range(len(taps)):
                a = a + taps[k] * load(source, starts[k] + j)
            store(out, j, a)
    else:
        for j in range(size):
            out[j] = 0
            for k in range(len(taps)):
                out[j] += taps[k] * source[starts[k] + j]


@kernel
def down_columns(values: Array, out: Array, bounds: Array, inputs: Array, taps: Array) -> None:
    source, starts = values.reshape(-1), inputs * values.shape[1]
    for i in range(len(out)):
        _weighted_sum(source, starts[bounds[i] : bounds[i + 1]], taps[bounds[i] : bounds[i + 1]], out[i])


@kernel
def transpose(values: Array, out: Array) -> None:
    height, width = values.shape
    if min(height, width) < LANES:
        for i in range(height):
            for j in range(width):
                out[j, i] = values[i, j]
        return
    for left in range(0, width, LANES):
        for top in range(0, height, LANES):
            i, j = min(top, height - LANES), min(left, width - LANES)
            turn(values, i * width + j, width, out, j * height + i, height)


@kernel
def _along_rows(values: Array, out: Array, bounds: Array, inputs: Array, taps: Array) -> None:
    """Filter along the rows. They are transposed in strips, so that every border and stride is alike."""
    rows = min(_RUN, len(values))
    strip = np.empty((values.shape[1], rows), np.float32)
    filtered = np.empty((out.shape[1], rows), np.float32)
    for step in range(0, len(values), rows):
        top = min(step, len(values) - rows)
        transpose(values[top : top + rows], strip)
        down_columns(strip, filtered, bounds, inputs, taps)
        transpose(filtered, out[top : top + rows])


def apply_matrix(
    values: Array, dim: int, spec: Filter | Sampling, length: int, transposed: bool = False
) -> Array:
    """Filter or resample a signal of this `length`, or carry a gradient back to it."""
    matrix, shape = sparse_matrix(spec, length, transposed), list(values.shape)
    shape[dim] = len(matrix[0]) - 1
    result = np.empty(shape, np.float32)
    planes = tuple(a.reshape(math.prod(shape[:-2]), *a.shape[-2:]) for a in (values, result))
    for_each_image(_along_rows if dim == -1 else down_columns, planes, *matrix)
    return result


def _apply(values: Tensor, *how: Any) -> Tensor:
    return torch.from_numpy(apply_matrix(array(values), *how))


register_matrices(functools.partial(Kernel, "cpu"), _apply)
