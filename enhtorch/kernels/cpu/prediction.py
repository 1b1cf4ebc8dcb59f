"""The autoregressive predictor, for a run of pixels at a time."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.cpu.jit import Array, array, for_each_image, kernel, register
from enhtorch.metrics.rciqm.prediction import MAX_CONDITION, NEIGHBOURS, autoregressive, mirrored

_RUN = 256  # This many pixels are solved side by side, in vector registers.
_SIDE = 7  # The side of the window that trains each pixel's predictor.


@kernel
def _add_products(samples: Array, offsets: Array, row: int, sign: float, sums: Array) -> None:
    for p in range(9):
        a = samples[row + offsets[p, 0], 1 + offsets[p, 1] :]
        for q in range(p + 1):
            b, target = samples[row + offsets[q, 0], 1 + offsets[q, 1] :], sums[p, q]
            for j in range(len(target)):
                target[j] += sign * a[j] * b[j]


@kernel
def _norm(matrix: Array) -> Array:
    """Return the 1-norm of the symmetric 8x8 block, from its lower triangle."""
    sums = np.zeros((8, matrix.shape[2]))
    for p in range(8):
        for q in range(8):
            target, entry = sums[p], matrix[max(p, q), min(p, q)]
            for j in range(len(target)):
                target[j] += abs(entry[j])
        sums[0] = np.maximum(sums[0], sums[p])
    return sums[0]


@kernel
def _sweep(matrix: Array) -> None:
    """Eliminate by Gauss-Jordan in the lower triangle. It leaves minus the inverse, and the solution last."""
    for k in range(8):
        inverse = 1 / matrix[k, k]
        for p in range(9):
            for q in range(p + 1):
                if p != k and q != k:
                    target, a, b = matrix[p, q], matrix[max(p, k), min(p, k)], matrix[max(q, k), min(q, k)]
                    for j in range(len(target)):
                        target[j] -= a[j] * inverse[j] * b[j]
        for p in range(9):
            target = matrix[max(p, k), min(p, k)]
            for j in range(len(target)):
                target[j] = -inverse[j] if p == k else target[j] * inverse[j]


@kernel
def _predict(padded: Array, out: Array, offsets: Array, max_condition: float) -> None:
    for left in range(0, out.shape[1], _RUN):
        count = min(_RUN, out.shape[1] - left)
        samples = padded[:, left : left + count + _SIDE + 1].copy()
        sums, matrix = np.zeros((9, 9, count + _SIDE - 1)), np.zeros((9, 9, count))
        for row in range(1, _SIDE):
            _add_products(samples, offsets, row, 1, sums)
        for i in range(len(out)):
            _add_products(samples, offsets, i + _SIDE, 1, sums)
            for p in range(9):
                a = samples[i + 4 + offsets[p, 0], 4 + offsets[p, 1] :]
                for q in range(p + 1):
                    b, target, s = (
                        samples[i + 4 + offsets[q, 0], 4 + offsets[q, 1] :],
                        matrix[p, q],
                        sums[p, q],
                    )
                    for j in range(count):
                        target[j] = (
                            s[j]
                            + s[j + 1]
                            + s[j + 2]
                            + s[j + 3]
                            + s[j + 4]
                            + s[j + 5]
                            + s[j + 6]
                            - a[j] * b[j]
                        )
            _add_products(samples, offsets, i + 1, -1, sums)
            condition = _norm(matrix)
            _sweep(matrix)
            condition *= _norm(matrix)
            for j in range(count):
                total = 0.0
                for p in range(8):
                    weight = matrix[8, p, j] if condition[j] <= max_condition else 1 / 8
                    total += weight * samples[i + 4 + offsets[p, 0], j + 4 + offsets[p, 1]]
                out[i, left + j] = total


def _run(grey: Tensor) -> Tensor:
    padded, out = array(mirrored(grey, _SIDE // 2 + 1).double()), np.empty(grey.shape, np.float32)
    for_each_image(_predict, (padded, out), np.array([*NEIGHBOURS, (0, 0)]), MAX_CONDITION)
    return torch.from_numpy(out)


register(autoregressive, _run)
