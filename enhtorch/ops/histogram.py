"""Exact histograms and entropies, with gradients that predict real changes."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import filter_along, gaussian
from enhtorch.ops.modes import needs_gradient
from enhtorch.ops.numeric import at_least, scaled
from enhtorch.ops.rounding import with_gradient_of

LEVELS = 256
_SMOOTHING = gaussian(13, 2.0, same_size=True)


@constant(maxsize=16)
def levels(device: torch.device) -> Tensor:
    """Return the levels 0 to 255, as floats."""
    return torch.arange(LEVELS, device=device, dtype=torch.float32)


@constant(maxsize=16)
def _one_and_zero(device: torch.device) -> Tensor:
    return 1 - torch.arange(2, device=device, dtype=torch.int32)


def _bins(values: Tensor, size: int) -> Tensor:
    # The clamp also catches NaN, whose integer is arbitrary.
    return (values + 0.5).long().clamp(0, size - 1)


def level_gradients(gradient: Tensor) -> Tensor:
    """Return a pixel's gradient at each level. Raising it moves mass from the bin below to that above."""
    steps = gradient.diff(dim=1)
    return torch.cat([steps[:, :1], torch.lerp(steps[:, 1:], steps[:, :-1], 0.5), steps[:, -1:]], 1)


class _Histogram(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor, mask: Tensor | None, size: int) -> Tensor:
        one, zero = _one_and_zero(values.device)
        ones = one.expand_as(values) if mask is None else mask.int()
        return zero.expand(values.shape[0], size).scatter_add(1, _bins(values, size), ones).float()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor | None, int], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[:2])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # type: ignore[override]
        values, mask = ctx.saved_tensors
        per_pixel = level_gradients(gradient).gather(1, _bins(values, gradient.shape[1]))
        return per_pixel if mask is None else per_pixel * mask, None, None


@replaceable
def count_levels(values: Tensor, mask: Tensor | None, size: int) -> Tensor:
    """Return (N, size) counts of (N, M) values."""
    return (_Histogram.apply if needs_gradient(values) else _Histogram.forward)(values, mask, size)


def counts(values: Tensor, mask: Tensor | None = None, size: int = LEVELS) -> Tensor:
    """Count each image's values in `mask` that round to 0, 1, ... size - 1: (N, size)."""
    return count_levels(values.flatten(1), None if mask is None else mask.flatten(1), size)


def histogram(values: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return the share of each image's values at each of the 256 levels: (N, 256)."""
    per_level = counts(values, mask)
    if mask is None:
        return per_level / math.prod(values.shape[1:])
    return per_level / per_level.detach().sum(1, keepdim=True).clamp_min(1)


def entropy(shares: Tensor) -> Tensor:
    """Return the entropy in bits, over the last axis."""
    return torch.xlogy(shares, at_least(shares, 1e-12)).sum(-1) / -math.log(2)


def smoothed(shares: Tensor) -> Tensor:
    """Return the same histogram, but differentiated as if it were smooth.

    A hard histogram is jagged, so a gradient that follows it says little about a real change.
    """
    return filter_along(shares, -1, _SMOOTHING)


def level_entropy(shares: Tensor, merge: Tensor | None = None) -> Tensor:
    """Return the exact entropy of (N, 256) histograms, with the gradient of their smoothed form.

    `merge` is (K, 256): K maps from old levels to new ones. The result is then (N, K), else (N, 1).
    """

    def measure(shares: Tensor) -> Tensor:
        if merge is None:
            return entropy(shares[:, None])
        sources = shares[:, None].expand(-1, len(merge), -1)
        return entropy(torch.zeros_like(sources).scatter_add(2, merge.expand_as(sources), sources))

    if not needs_gradient(shares):
        return measure(shares)
    return with_gradient_of(*measure(torch.cat([smoothed(shares), shares.detach()])).chunk(2))


def cumulative(values: Tensor) -> Tensor:
    """Return the cumulative sum over a short last axis. On CUDA, torch's own is not deterministic."""
    if values.is_cpu:
        return values.cumsum(-1)
    return (values[..., None, :] * _triangle(values.shape[-1], values.device)).sum(-1)


@constant(maxsize=16)
def _triangle(size: int, device: torch.device) -> Tensor:
    return torch.ones(size, size, device=device, dtype=torch.float32).tril()


def slice_means(shares: Tensor, edges: tuple[tuple[float, float], ...]) -> Tensor:
    """Return the mean level of the pixels between each pair of quantiles: (..., 256) to (..., len(edges)).

    Unlike a quantile, it has no jump at a gap in the histogram, and its gradient is that of a mean.
    """
    factors, offsets = zip(*(((-1 / (end - start),), (end / (end - start),)) for start, end in edges))
    above = scaled(cumulative(shares)[..., None, :-1], factors, offsets)
    # A clamp to 0..1 with a cheaper backward pass. The margin lets a value on a bound keep its gradient.
    return F.hardtanh(above, -1e-9, 1 + 2**-23).sum(-1)


def plane_means(planes: Tensor, edges: tuple[tuple[float, float], ...]) -> Tensor:
    """Return the `slice_means` of (N, C, H, W) planes on 0..1, as (N, C, len(edges))."""
    return slice_means(histogram(255 * planes.flatten(0, 1)), edges).unflatten(0, (-1, planes.shape[1])) / 255
