"""A filter or a change of size along one axis, as a sparse matrix. Its transpose is the backward pass."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.base import Kernel, is_float32
from enhtorch.ops.filters import Filter, border_index, filter_2d, filter_along
from enhtorch.ops.resize import Shape, resample_along, sampling

Array = np.ndarray[Any, Any]
Sampling = tuple[int, Shape]
_CPU = torch.device("cpu")


@functools.lru_cache(256)
def sparse_matrix(spec: Filter | Sampling, length: int, transposed: bool) -> tuple[Array, Array, Array]:
    """Return the matrix, whose row i has the `inputs` and `taps` from bounds[i] to bounds[i + 1]."""
    if isinstance(spec, Filter):
        index = border_index(length, spec.before, spec.after, spec.border, _CPU).numpy()
        windows = np.lib.stride_tricks.sliding_window_view(index, len(spec.taps))[:: spec.stride]
        taps = np.tile(np.array(spec.taps, np.float32), len(windows))
    else:
        windows, weights = (table.numpy().T for table in sampling(length, *spec, _CPU))
        taps = weights.flatten()
    outputs, inputs = np.arange(len(windows)).repeat(windows.shape[1]), windows.flatten()
    if transposed:
        order = inputs.argsort(kind="stable")
        outputs, inputs, taps = inputs[order], outputs[order], taps[order]
    return outputs.searchsorted(np.arange(1 + (length if transposed else len(windows)))), inputs, taps


def register_matrices(kind: Callable[..., Kernel], apply: Callable[..., Tensor]) -> None:
    """Register `apply(values, dim, spec, length, transposed)` for these formulas, forward and backward."""

    def run(values: Tensor, dim: int, *spec: Any) -> Tensor:
        return apply(values, dim, spec[0] if len(spec) == 1 else spec, values.shape[dim], False)

    def gradients(gradient: Tensor, values: Tensor, dim: int, *spec: Any) -> Tensor:
        return apply(gradient, dim, spec[0] if len(spec) == 1 else spec, values.shape[dim], True)

    def run_2d(values: Tensor, spec: Filter) -> Tensor:
        return run(run(values, -2, spec), -1, spec)

    def gradient_2d(gradient: Tensor, values: Tensor, spec: Filter) -> Tensor:
        return gradients(gradients(gradient, values, -1, spec), values, -2, spec)

    for formula in (filter_along, resample_along):
        kind(formula, run, gradients, is_float32).register()
    kind(filter_2d, run_2d, gradient_2d, is_float32).register()
