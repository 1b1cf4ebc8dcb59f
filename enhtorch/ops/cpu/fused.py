"""Measurements that are one kernel forward and one backward. Only their inputs are kept in between."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.cpu.jit import array, for_each_image

Kernel = Callable[..., None]


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, images: Tensor, count: int, measure: Kernel, slopes: Kernel, *inputs: Tensor
    ) -> Tensor:
        ctx.save_for_backward(*inputs)
        ctx.shape, ctx.slopes = images.shape, slopes
        values = np.empty((len(images), count), np.float32)
        for_each_image(measure, (*map(array, inputs), values))
        return torch.from_numpy(values)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs, slopes = ctx.saved_tensors, np.empty(ctx.shape, np.float32)
        for_each_image(ctx.slopes, (*map(array, (*inputs, gradient)), slopes))
        return torch.from_numpy(slopes), None, None, None, *[None] * len(inputs)


def fused(images: Tensor, count: int, measure: Kernel, slopes: Kernel, *inputs: Tensor) -> Tensor:
    """(N, count) values, with a gradient for `images`.

    For each image, `measure(*inputs, out)` gives the values, and `slopes(*inputs, gradient, out)`
    carries their gradient back to the pixels.
    """
    return _Fused.apply(images, count, measure, slopes, *inputs)
