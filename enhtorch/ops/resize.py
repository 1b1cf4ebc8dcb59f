"""Changes of size."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.constants import constant
from enhtorch.ops.filters import Filter, border_index, filter_2d
from enhtorch.ops.rounding import to_unit

_BICUBIC_HALF = Filter(tuple(tap / 256 for tap in (-3, -9, 29, 111, 111, 29, -9, -3)), 3, 4, stride=2)


def halve(values: Tensor) -> Tensor:
    """MATLAB's imresize(x, 0.5), not rounded."""
    return filter_2d(values, _BICUBIC_HALF)


def block_means(values: Tensor, size: int) -> Tensor:
    """The mean of the block around every `size`-th pixel, mirrored at the border."""
    if size == 1:
        return values
    return filter_2d(values, Filter((1.0,) * size, (size - 1) // 2, size // 2, stride=size)) / size**2


def blocks(values: Tensor, size: int) -> Tensor:
    """(N, H, W) as its whole blocks: (N, H // size, W // size, size²)."""
    return values.unfold(1, size, size).unfold(2, size, size).flatten(3)


def rescale(images: Tensor, factor: float) -> Tensor:
    """Images at `factor` times their size, antialiased, as float32 in [0, 1]."""
    size = [max(1, round(side * factor)) for side in images.shape[2:]]
    if size == list(images.shape[2:]):
        return to_unit(images)
    return F.interpolate(to_unit(images), size, mode="bicubic", antialias=True).clamp(0, 1)


@constant(maxsize=64)
def _triangles(length: int, new_length: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """For each output sample, the (taps, new_length) inputs that it reads and their weights."""
    reach = max(1.0, length / new_length)
    centres = (torch.arange(new_length, dtype=torch.float64, device="cpu") + 0.5) * length / new_length - 0.5
    positions = (centres - reach).floor() + 1 + torch.arange(math.ceil(2 * reach), device="cpu")[:, None]
    weights = (1 - (positions - centres).abs() / reach).clamp_min(0)
    margin = math.ceil(reach) + 2
    index = border_index(length, margin, margin, "mirror", centres.device)[positions.long() + margin]
    return index.to(device), (weights / weights.sum(0)).float().to(device)


def resize_bilinear(values: Tensor, height: int, width: int) -> Tensor:
    """MATLAB's antialiased bilinear imresize. It mirrors the border, where torch's renormalises."""
    for new_length in (height, width):
        index, weights = _triangles(values.shape[-2], new_length, values.device)
        rows = values.index_select(-2, index.flatten()).unflatten(-2, index.shape)
        values = (rows * weights[..., None]).sum(-3).transpose(-1, -2).contiguous()
    return values
