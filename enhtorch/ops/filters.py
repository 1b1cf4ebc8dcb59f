"""Separable filters. TF32 and autocast cannot change their results."""

import math
from typing import Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import constant, vector
from enhtorch.ops.modes import without_autocast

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


@constant(maxsize=256)
def border_index(length: int, before: int, after: int, border: Border, device: torch.device) -> Tensor:
    """The sample that stands at each position of the extended signal."""
    position = torch.arange(-before, length + after, device=device)
    if border == "strips":
        return position + before * (position < 0) - after * (position >= length)
    if border == "edge":
        return position.clamp(0, length - 1)
    repeats_edge = int(border == "mirror")
    period = 2 * (length - 1 + repeats_edge)
    position = position % period
    return torch.minimum(position, period - repeats_edge - position)


def extend(values: Tensor, dim: int, before: int, after: int, border: Border = "mirror") -> Tensor:
    if not before and not after:
        return values
    return values.index_select(dim, border_index(values.shape[dim], before, after, border, values.device))


@replaceable
def filter_along(values: Tensor, dim: Literal[-1, -2], kernel: Filter) -> Tensor:
    """Filter the last axis, or the one before it."""
    extended = extend(values, dim, kernel.before, kernel.after, kernel.border)
    if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
        # Shifted sums fuse into their neighbours; a convolution does not.
        windows = extended.unfold(dim, len(kernel.taps), kernel.stride)
        return sum((tap * windows[..., k] for k, tap in enumerate(kernel.taps)), start=values.new_zeros(()))
    return _depthwise(extended, dim, kernel)


def _depthwise(values: Tensor, dim: int, kernel: Filter) -> Tensor:
    """With one group a plane, and at least two, CUDA takes torch's own kernel and not cuDNN's with TF32."""
    planes = values.reshape(1, math.prod(values.shape[:-2]), *values.shape[-2:])
    count = planes.shape[1]
    groups = 2 if count == 1 and not values.is_cpu else count
    shape, stride = ((1, -1), (1, kernel.stride)) if dim == -1 else ((-1, 1), (kernel.stride, 1))
    if not values.numel():
        return values.unfold(dim, len(kernel.taps), kernel.stride).sum(-1)
    taps = vector(kernel.taps, values.device).to(values.dtype).view(shape).expand(groups, 1, -1, -1)
    with without_autocast(values.device):
        filtered = F.conv2d(planes.expand(-1, groups, -1, -1).contiguous(), taps, None, stride, groups=groups)
    filtered = filtered[:, :count] if groups > count else filtered
    return filtered.reshape(*values.shape[:-2], *filtered.shape[2:])


def filter_2d(values: Tensor, kernel: Filter) -> Tensor:
    return filter_along(filter_along(values, -2, kernel), -1, kernel)


def gaussian(size: int, sigma: float, *, same_size: bool = False) -> Filter:
    """A Gaussian of sum 1: on valid positions only or, with `same_size`, mirrored at the border."""
    weights = [math.exp(-((k - size // 2) ** 2) / (2 * sigma**2)) for k in range(size)]
    margin = size // 2 if same_size else 0
    return Filter(tuple(weight / sum(weights) for weight in weights), margin, margin)


def local_moments(a: Tensor, b: Tensor, window: Filter) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
    """Local means, variances and the covariance. Centre the inputs on 0 to keep float32's digits."""
    mean_a, mean_b = filter_2d(a, window), filter_2d(b, window)
    variance_a = (filter_2d(a * a, window) - mean_a * mean_a).clamp_min(0)
    variance_b = (filter_2d(b * b, window) - mean_b * mean_b).clamp_min(0)
    return mean_a, mean_b, variance_a, variance_b, filter_2d(a * b, window) - mean_a * mean_b
