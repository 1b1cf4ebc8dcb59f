"""Separable filters. TF32 and autocast cannot change their results."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import constant, vector
from enhtorch.ops.modes import is_transformed, waits_on_launches, without_autocast

Border = Literal["mirror", "reflect", "edge", "strips"]


class Filter(NamedTuple):
    """out[i] = Σ_k taps[k] · x[stride · i + k - before], where x is extended by `before` and `after`.

    Borders, for a b c d: "mirror" is b a | a b c d | d c, "reflect" is c b | a b c d | c b,
    "edge" is a a | a b c d | d d, and "strips" is a b | a b c d | c d.
    """

    taps: tuple[float, ...]
    before: int = 0
    after: int = 0
    stride: int = 1
    border: Border = "mirror"

    def output_length(self, length: int) -> int:
        return (self.before + length + self.after - len(self.taps)) // self.stride + 1


_AS_IT_IS = Filter((1.0,))  # The filter that changes nothing.
_FEW_TAPS = 5  # Up to this many taps, one 2-D pass is faster than two 1-D passes.
_SMALL_PLANE = 2**18  # For a plane of up to this many pixels, an index of the whole border is cached.


@constant(maxsize=256)
def border_index(length: int, before: int, after: int, border: Border, device: torch.device) -> Tensor:
    """Return the sample that stands at each position of the extended signal."""
    position = torch.arange(-before, length + after, device=device)
    if border == "strips":
        return position + before * (position < 0) - after * (position >= length)
    if border == "edge":
        return position.clamp(0, length - 1)
    repeats_edge = int(border == "mirror")
    period = 2 * (length - 1 + repeats_edge)
    position = position % position.new_full((), period)  # ONNX takes a size that varies only as a tensor.
    return torch.minimum(position, period - repeats_edge - position)


def extend(values: Tensor, dim: int, before: int, after: int, border: Border = "mirror") -> Tensor:
    if isinstance(after, int) and not before and not after:  # In an export, it may vary with the size.
        return values
    return values.index_select(dim, border_index(values.shape[dim], before, after, border, values.device))


def _extended(values: Tensor, dim: int, kernel: Filter) -> Tensor:
    """Return the signal with its border. With a stride, the last window may end before the border does."""
    length = values.shape[dim]
    unused = (kernel.before + length + kernel.after - len(kernel.taps)) % kernel.stride
    return (
        values
        if not kernel.before and kernel.after <= unused
        else extend(values, dim, kernel.before, kernel.after, kernel.border)
    )


@replaceable
def filter_along(values: Tensor, dim: Literal[-1, -2], kernel: Filter) -> Tensor:
    """Filter the last axis, or the one before it."""
    extended = _extended(values, dim, kernel)
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        # Shifted sums fuse into their neighbours; a convolution does not.
        windows = extended.unfold(dim, len(kernel.taps), kernel.stride)
        return sum((tap * windows[..., k] for k, tap in enumerate(kernel.taps)), start=values.new_zeros(()))
    return _depthwise(extended, [(kernel, _AS_IT_IS) if dim == -2 else (_AS_IT_IS, kernel)]).squeeze(-3)


@replaceable
def filter_2d(values: Tensor, kernel: Filter) -> Tensor:
    """Filter the last two axes. With few taps an output, one pass is cheaper than one for each axis."""
    if len(kernel.taps) > _FEW_TAPS * kernel.stride or torch.compiler.is_compiling():
        return filter_along(filter_along(values, -2, kernel), -1, kernel)
    return filter_bank(values, [(kernel, kernel)]).squeeze(-3)


def filter_bank(values: Tensor, pairs: list[tuple[Filter, Filter]]) -> Tensor:
    """Filter down and across with each pair: (..., len(pairs), H, W).

    The filters differ only in their taps.
    """
    kernel, (height, width) = pairs[0][0], values.shape[-2:]
    if (
        kernel.before
        and waits_on_launches(values)
        and not is_transformed()
        and height * width <= _SMALL_PLANE
    ):
        index = _border_index_2d(height, width, kernel._replace(taps=()), values.device)
        return _depthwise(
            values.flatten(-2).index_select(-1, index.flatten()).unflatten(-1, index.shape), pairs
        )
    return _depthwise(_extended(_extended(values, -2, kernel), -1, kernel), pairs)


@constant(maxsize=64)
def _border_index_2d(height: int, width: int, kernel: Filter, device: torch.device) -> Tensor:
    rows, columns = (
        border_index(n, kernel.before, kernel.after, kernel.border, device) for n in (height, width)
    )
    return (rows[:, None] * width + columns).int()


def _depthwise(values: Tensor, pairs: list[tuple[Filter, Filter]]) -> Tensor:
    """Convolve each plane alone. With two groups or more, CUDA avoids cuDNN and so TF32."""
    planes = values.reshape(1, math.prod(values.shape[:-2]), *values.shape[-2:])
    count, (down, across) = planes.shape[1], pairs[0]
    groups = 2 if count == 1 and not values.is_cpu else count
    if not values.numel():
        rows = values.unfold(-2, len(down.taps), down.stride).sum(-1)
        return torch.stack([rows.unfold(-1, len(across.taps), across.stride).sum(-1)] * len(pairs), -3)
    products = tuple(tuple(tuple(a * b for b in row.taps) for a in column.taps) for column, row in pairs)
    taps = vector(products, values.device).to(values.dtype).expand(groups, -1, -1, -1).flatten(0, 1)[:, None]
    with without_autocast(values.device):
        planes = planes.expand(-1, groups, -1, -1).contiguous()
        filtered = F.conv2d(planes, taps, None, (down.stride, across.stride), groups=groups)
    filtered = filtered[:, : len(pairs)] if groups > count else filtered
    return filtered.reshape(*values.shape[:-2], len(pairs), *filtered.shape[2:])


def gaussian(size: int, sigma: float, *, same_size: bool = False) -> Filter:
    """Return a Gaussian of sum 1: on valid positions only or, with `same_size`, mirrored at the border."""
    weights = [math.exp(-((k - size // 2) ** 2) / (2 * sigma**2)) for k in range(size)]
    margin = size // 2 if same_size else 0
    return Filter(tuple(weight / sum(weights) for weight in weights), margin, margin)


def local_moments(a: Tensor, b: Tensor, window: Filter) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Return local means, variances and the covariance. Centre the inputs on 0 to keep precision."""
    mean_a, mean_b = filter_2d(a, window), filter_2d(b, window)
    variance_a = filter_2d(a * a, window).addcmul(mean_a, mean_a, value=-1).relu()
    variance_b = filter_2d(b * b, window).addcmul(mean_b, mean_b, value=-1).relu()
    return mean_a, mean_b, variance_a, variance_b, filter_2d(a * b, window).addcmul(mean_a, mean_b, value=-1)
