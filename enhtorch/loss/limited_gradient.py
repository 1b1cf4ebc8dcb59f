"""Gradient clipping for one term of a loss, image by image."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from enhtorch.ops.modes import needs_gradient
from enhtorch.ops.numeric import at_least


def with_limited_gradient(function: Callable[[Tensor], Tensor], points: Tensor, limit: float) -> Tensor:
    """Return the (N,) values of a function of (N, K) points. No row's gradient is longer than `limit`.

    The limit is on the function's own gradient, whatever factor the loss or a gradient scaler puts on it.
    A gradient that is not finite counts as 0.
    """
    if not needs_gradient(points):
        return function(points)
    points, zeros = _Limit.apply(points, limit)
    return function(points) + zeros


class _Limit(torch.autograd.Function):
    """It passes the points on, with zeros to add to the values. The zeros' gradient is that factor."""

    generate_vmap_rule = True

    @staticmethod
    def forward(points: Tensor, limit: float) -> tuple[Tensor, Tensor]:
        return points.clone(), torch.zeros_like(points[:, 0])

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: object) -> None:
        ctx.limit = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor, factor: Tensor) -> tuple[Tensor, None]:  # type: ignore[override]
        size = at_least(factor.abs(), 1e-20)[:, None]
        own = (gradient / size).nan_to_num(0, 0, 0).clamp(-1e15, 1e15)
        excess = at_least(own.square().sum(1, keepdim=True) / ctx.limit**2, 1).sqrt()
        return own * size / excess, None
