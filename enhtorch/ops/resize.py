"""Changes of size."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import Filter, border_index, filter_2d, filter_along
from enhtorch.ops.modes import is_transformed, needs_gradient, waits_on_launches, without_autocast
from enhtorch.ops.rounding import to_unit

Shape = Literal["linear", "cubic"]
_BICUBIC_HALF = Filter(tuple(tap / 256 for tap in (-3, -9, 29, 111, 111, 29, -9, -3)), 3, 4, stride=2)


def halve(values: Tensor) -> Tensor:
    """Do as MATLAB's imresize(x, 0.5) does, without rounding."""
    return filter_2d(values, _BICUBIC_HALF)


def block_means(values: Tensor, size: int) -> Tensor:
    """Return the mean of the block around every `size`-th pixel, mirrored at the border."""
    if size == 1:
        return values
    return filter_2d(values, Filter((1.0,) * size, (size - 1) // 2, size // 2, stride=size)) / size**2


def blocks(values: Tensor, size: int) -> Tensor:
    """Split (N, H, W) planes into their whole blocks: (N, H // size, W // size, size²)."""
    return values.unfold(1, size, size).unfold(2, size, size).flatten(3)


def rescale(images: Tensor, factor: float) -> Tensor:
    """Return the images at `factor` times their size, antialiased, as float32 in [0, 1]."""
    height, width = (max(1, round(side * factor)) for side in images.shape[2:])
    if (height, width) == images.shape[2:]:
        return to_unit(images)
    if images.is_cpu:  # Elsewhere torch's own is missing on MPS, and its gradient is not deterministic.
        return F.interpolate(to_unit(images), (height, width), mode="bicubic", antialias=True).clamp(0, 1)
    return resize(to_unit(images), height, width, "cubic").clamp(0, 1)


@constant(maxsize=64)
def sampling(length: int, new_length: int, shape: Shape, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return for each output sample, the (taps, new_length) inputs that it reads and their weights."""
    scale = max(1.0, length / new_length)
    reach = scale * (2 if shape == "cubic" else 1)
    # Whole numbers first, so that float32 keeps the fractions of a large image's positions.
    doubled = (2 * torch.arange(new_length, device=device) + 1) * length - new_length
    whole, fraction = doubled // (2 * new_length), (doubled % (2 * new_length)).float() / (2 * new_length)
    steps = (fraction - reach).floor().long() + 1 + torch.arange(math.ceil(2 * reach), device=device)[:, None]
    positions, distance = whole + steps, (steps - fraction).abs() / scale
    if shape == "cubic":
        near, far = (1.5 * distance - 2.5) * distance**2 + 1, (1 - distance) * (distance - 2) ** 2 / 2
        weights = torch.where(distance < 1, near, far) * (
            (distance < 2) & (positions >= 0) & (positions < length)
        )
    else:
        weights = (1 - distance).clamp_min(0)
    margin = math.ceil(reach) + 2
    return border_index(length, margin, margin, "mirror", device)[positions + margin], weights / weights.sum(
        0
    )


@replaceable
def resample_along(values: Tensor, dim: Literal[-1, -2], new_length: int, shape: Shape) -> Tensor:
    index, weights = sampling(values.shape[dim], new_length, shape, values.device)
    weights = weights if dim == -1 else weights[..., None]
    # All taps in one launch, as far as the cache of a CPU or the memory of a GPU allows.
    room = (2**18 if values.is_cpu else 2**26) * values.shape[dim] // new_length
    at_once = 1 if is_transformed() else max(1, room // max(1, values.numel()))
    total = None
    for taps, shares in zip(index.split(at_once), weights.split(at_once)):
        samples = values.index_select(dim, taps.flatten()).unflatten(dim, taps.shape) * shares
        part = samples.squeeze(dim - 1) if at_once == 1 else samples.sum(dim - 1)
        total = part if total is None else total + part
    assert total is not None
    return total


def resize(values: Tensor, height: int, width: int, shape: Shape) -> Tensor:
    """Resize the last two axes, with antialiasing.

    "linear" is MATLAB's bilinear imresize, which mirrors the border. "cubic" is Pillow's and torch's.
    """
    return resample_along(resample_along(values, -2, height, shape), -1, width, shape)


@replaceable
def resized_levels(rgb: Tensor, height: int, width: int) -> Tensor:
    """Return (N, C, H, W) levels, bytes or floats, at this size. They are bicubic floats, and not rounded."""
    return resize(rgb.float(), height, width, "cubic")


def resized(images: Tensor, size: Sequence[int]) -> Tensor:
    """Return float images at this (height, width), by bicubic interpolation if they have another."""
    return images if tuple(images.shape[2:]) == tuple(size) else resize(images, size[0], size[1], "cubic")


def pool(values: Tensor, size: int) -> Tensor:
    """Return the means of whole blocks in the last two axes.

    A side that is shorter than a block is one block.
    """
    if size == 1:
        return values
    if min(values.shape[-2:]) >= size:
        return filter_2d(values, Filter((1 / size,) * size, stride=size))
    for dim in (-2, -1):
        side = min(size, values.shape[dim])
        values = filter_along(values, dim, Filter((1 / side,) * side, stride=side))
    return values


def cropped(values: Tensor, height: int, width: int) -> Tensor:
    """Return the top left of the last two axes.

    A slice that cuts nothing would still cost its backward pass.
    """
    # An exported graph serves every size, so it always takes the slice.
    is_whole = not torch.compiler.is_exporting() and values.shape[-2:] == (height, width)
    return values if is_whole else values[..., :height, :width]


def doubled(small: Tensor, like: Tensor) -> Tensor:
    """Double (N, C, H, W) planes by bilinear interpolation, and crop them to the size of `like`."""
    # On CUDA, torch's own has no deterministic gradient. It is one launch, and exports for any size.
    if needs_gradient(small) or not (waits_on_launches(small) or torch.compiler.is_exporting()):
        large = resize(small, 2 * small.shape[2], 2 * small.shape[3], "linear")
    else:
        with without_autocast(small.device):
            large = F.interpolate(small, scale_factor=2, mode="bilinear")
    return cropped(large, *like.shape[2:])


def enlarged_rows(small: Tensor, rows: slice, height: int, width: int) -> Tensor:
    """Return only these rows of small planes that are enlarged by bilinear interpolation."""
    down, across = _tents(height, small.shape[-2], small.device), _tents(width, small.shape[-1], small.device)
    with without_autocast(small.device):
        return down[rows] @ small @ across.T


@constant(maxsize=16)
def _tents(length: int, cells: int, device: torch.device) -> Tensor:
    """Return the weight of each cell at each position of an axis: (length, cells)."""
    positions = torch.arange(length, device=device, dtype=torch.float32)
    centres = ((positions + 0.5) * cells / length - 0.5).clamp(0, cells - 1)
    return (1 - (centres[:, None] - torch.arange(cells, device=device)).abs()).relu()
