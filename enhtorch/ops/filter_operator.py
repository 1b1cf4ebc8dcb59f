"""The CPU's filter kernel as an operator, which torch.compile keeps as one node of its graph.

The compiler's own CPU code for a filter is ten times slower, and takes minutes to build.
Uncompiled code calls the kernel directly: dispatching an operator costs as much as a small filter.
"""

from typing import Any

import torch
from torch import Tensor

torch.library.define(
    "enhtorch::filter_along",
    "(Tensor values, int dim, float[] taps, int before, int after, int stride, str border,"
    " SymInt length, bool transposed) -> Tensor",
)


@torch.library.impl("enhtorch::filter_along", "cpu")
def _run(values: Tensor, dim: int, taps: list[float], *settings: Any) -> Tensor:
    from enhtorch.ops.cpu.filters import apply_matrix
    from enhtorch.ops.cpu.jit import array
    from enhtorch.ops.filters import Filter

    *spec, length, transposed = settings
    return torch.from_numpy(apply_matrix(array(values), dim, Filter(tuple(taps), *spec), length, transposed))


@torch.library.register_fake("enhtorch::filter_along")
def _empty_result(values: Tensor, dim: int, taps: list[float], *settings: Any) -> Tensor:
    before, after, stride, _, length, transposed = settings
    shape = list(values.shape)
    shape[dim] = length if transposed else (before + length + after - len(taps)) // stride + 1
    return values.new_empty(shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.opposite = *inputs[1:-1], not inputs[-1]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return torch.ops.enhtorch.filter_along(gradient, *ctx.opposite), *[None] * len(ctx.opposite)


torch.library.register_autograd("enhtorch::filter_along", _backward, setup_context=_remember)
filter_along = torch.ops.enhtorch.filter_along
