"""Self-attention by torch's fused kernel, which has no second derivative and no rule for vmap."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.modes import is_transformed, needs_gradient


def attention(inputs: Tensor, heads: int) -> Tensor:
    """Map (N, tokens, 3 · width) queries, keys and values to (N, tokens, width)."""
    stacked = inputs.unflatten(2, (3, heads, -1)).permute(2, 0, 3, 1, 4)
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        mixed = F.scaled_dot_product_attention(*stacked.unbind())  # A compiled graph has one derivative.
    elif is_transformed():
        mixed = _written_out(stacked)
    else:
        mixed = F.scaled_dot_product_attention(*stacked.unbind())
        mixed = _TwiceDifferentiable.apply(mixed, stacked) if needs_gradient(inputs) else mixed
    return mixed.transpose(1, 2).flatten(2)


def _written_out(stacked: Tensor) -> Tensor:
    query, key, value = stacked.unbind()
    return (query * query.shape[3] ** -0.5 @ key.mT).softmax(3) @ value


class _TwiceDifferentiable(torch.autograd.Function):
    """It passes the fused result on. A gradient that will be differentiated again goes by the formula."""

    @staticmethod
    def forward(ctx: Any, fused: Tensor, stacked: Tensor) -> Tensor:
        ctx.save_for_backward(stacked)
        return fused.view_as(fused)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:  # type: ignore[override]
        if not torch.is_grad_enabled():
            return gradient, None
        [stacked] = ctx.saved_tensors
        return None, torch.autograd.grad(_written_out(stacked), stacked, gradient, create_graph=True)[0]
