"""Filters and changes of size along one axis, in one pass and with no padded copy."""

import math

import numpy as np
import torch
import triton.language as tl
from torch import Tensor

from enhtorch.kernels.matrices import Sampling, register_matrices, sparse_matrix
from enhtorch.kernels.triton.launch import (
    TritonKernel,
    empty,
    entry,
    launch,
    place,
)
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import Filter


@entry
def _multiply(
    size: int,
    values: tl.tensor,
    out: tl.tensor,
    inputs: tl.tensor,
    weights: tl.tensor,
    old_size: int,
    width: int,
    old_width: int,
    length: int,
    taps: int,
    ACROSS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    plane, at, inside = place(size, BLOCK)
    row, column = at // width, at % width
    line = values + plane * old_size + (row * old_width if ACROSS else column)
    output = column if ACROSS else row
    total, tap = tl.zeros((BLOCK,), tl.float32), 0
    while tap < taps:
        index = tl.load(inputs + tap * length + output, inside, -1)
        sample = tl.load(line + (index if ACROSS else index * width), index >= 0, 0)
        total += sample * tl.load(weights + tap * length + output, inside, 0)
        tap += 1
    tl.store(out + plane * size + at, total, inside)


@constant(maxsize=256)
def _tables(
    spec: Filter | Sampling, length: int, transposed: bool, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the matrix's columns and values as (taps, rows). A shorter row is filled up with column -1."""
    bounds, inputs, taps = sparse_matrix(spec, length, transposed)
    entries = bounds[:-1] + np.arange(np.diff(bounds).max())[:, None]
    exists, entries = entries < bounds[1:], entries.clip(max=len(inputs) - 1)
    columns = np.where(exists, inputs[entries], -1).astype(np.int32)
    return torch.from_numpy(columns).to(device), torch.from_numpy(taps[entries]).to(device)


def apply_matrix(values: Tensor, dim: int, spec: Filter | Sampling, length: int, transposed: bool) -> Tensor:
    inputs, weights = _tables(spec, length, transposed, values.device)
    (taps, rows), shape = inputs.shape, list(values.shape)
    shape[dim] = rows
    out = empty(values, *shape)
    sizes = (values.shape[-2] * values.shape[-1], shape[-1], values.shape[-1], rows)
    tensors = values.contiguous(), out, inputs, weights
    launch(_multiply, math.prod(shape[:-2]), shape[-2] * shape[-1], *tensors, *sizes, taps, ACROSS=dim == -1)
    return out


register_matrices(TritonKernel, apply_matrix)
