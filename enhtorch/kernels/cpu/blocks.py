"""The denoiser's Wiener filter on 8x8 blocks. A whole row of blocks is transformed at once, side by side."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.cpu.jit import Array, array, for_each_image, inlined, kernel, register
from enhtorch.ops.denoise import BLOCK, DCT_THRESHOLD, GRIDS, LEAST_POWER, WAVES, filter_blocks
from enhtorch.ops.filters import extend

_FORWARD = np.array(WAVES, np.float32)
_BACK = np.ascontiguousarray(_FORWARD.T)
_LEAST = np.float32(LEAST_POWER)


@inlined
def _along_first_axis(waves: Array, values: Array, out: Array) -> None:
    """Transform (8, 8, blocks) values along their first axis, which becomes the second."""
    for j in range(BLOCK):
        for k in range(BLOCK):
            result = out[j, k]
            for block in range(len(result)):
                total = np.float32(0)
                for i in range(BLOCK):
                    total += waves[k, i] * values[i, j, block]
                result[block] = total


@kernel
def _transform(waves: Array, values: Array, spare: Array) -> None:
    _along_first_axis(waves, values, spare)
    _along_first_axis(waves, spare, values)


@kernel
def _gather(plane: Array, top: int, left: int, blocks: Array) -> None:
    for y in range(BLOCK):
        for x in range(BLOCK):
            line, out = plane[top + y, left + x :], blocks[y, x]
            for block in range(len(out)):
                out[block] = line[np.uint32(BLOCK * block)]


@kernel
def _remove(noisy: Array, pilot: Array, noise: Array, out: Array, top: int, left: int, waves: Array) -> None:
    """Take one grid's share of the noise off `out`. The planes have a margin of a block, or more."""
    count = (noisy.shape[1] - left) // BLOCK
    values = np.empty((BLOCK, BLOCK, count), np.float32)
    signal, spare = np.empty_like(values), np.empty_like(values)
    level, share = noise[0], noise[0] / np.float32(len(GRIDS))
    for row in range(top, noisy.shape[0] - BLOCK + 1, BLOCK):
        _gather(noisy, row, left, values)
        _gather(pilot, row, left, signal)
        _transform(waves[0], values, spare)
        _transform(waves[0], signal, spare)
        coefficients, guide = values.reshape(-1), signal.reshape(-1)
        for i in range(len(guide)):
            coefficients[i] *= share / (level + _LEAST + guide[i] * guide[i])
        values[0, 0] = 0  # A block keeps its mean.
        _transform(waves[1], values, spare)
        for y in range(BLOCK):
            for x in range(BLOCK):
                line, removed = out[row + y, left + x :], values[y, x]
                for block in range(count):
                    line[np.uint32(BLOCK * block)] -= removed[block]


def _filtered(noisy: Tensor, pilot: Tensor, variance: Tensor) -> Tensor:
    planes = [
        array(extend(extend(plane[:, 0], 1, BLOCK, BLOCK), 2, BLOCK, BLOCK)) for plane in (noisy, pilot)
    ]
    out, noise = planes[0].copy(), array(DCT_THRESHOLD * variance.reshape(-1, 1).expand(len(noisy), 1))
    for top, left in GRIDS:
        for_each_image(_remove, (*planes, noise, out), BLOCK - top, BLOCK - left, np.stack([_FORWARD, _BACK]))
    return torch.from_numpy(out)[:, None, BLOCK:-BLOCK, BLOCK:-BLOCK]


register(filter_blocks, _filtered, None, lambda *tensors: all(one.dtype == torch.float32 for one in tensors))
