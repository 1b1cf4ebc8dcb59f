"""Rounding, the grey image and histograms."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.backend import needs_gradient
from enhtorch.ops.colour import GREY_WEIGHTS
from enhtorch.ops.cpu.jit import Array, array, for_each_image, inlined, kernel
from enhtorch.ops.rounding import to_levels

_RED, _GREEN, _BLUE = map(np.float32, GREY_WEIGHTS)
_HALF = np.float32(0.5)


@kernel
def _round(values: Array, levels: Array, nan: Array) -> None:
    nans = 0
    for i in range(values.size):
        level = values[i] * np.float32(255) + _HALF
        nans += level != level
        level = level if level > 0 else np.float32(0)
        levels[i] = np.int32(level if level < 255 else np.float32(255))
    nan[0] = np.nan if nans else 0


@inlined
def channels(image: Array) -> tuple[Array, Array, Array]:
    return image[0].reshape(-1), image[1].reshape(-1), image[2].reshape(-1)


@kernel
def _grey(rgb: Array, plane: Array) -> None:
    (red, green, blue), grey = channels(rgb), plane.reshape(-1)
    for i in range(grey.size):
        grey[i] = np.floor(_RED * red[i] + _GREEN * green[i] + _BLUE * blue[i] + _HALF)


@kernel
def _pass_back(image: Array, of_rgb: Array, of_grey: Array, out: Array) -> None:
    """As if nothing were rounded. A clipped value gets no gradient."""
    shared = of_grey.reshape(-1)
    for channel, weight in enumerate((_RED, _GREEN, _BLUE)):
        values, own, slopes = channels(image)[channel], channels(of_rgb)[channel], channels(out)[channel]
        for i in range(len(slopes)):
            is_shown = (values[i] >= 0) & (values[i] <= 1)
            slope = np.float32(255) * (own[i] + weight * shared[i])
            slopes[i] = slope if is_shown else np.float32(0)


@kernel
def _count(values: Array, mask: Array, counts: Array) -> None:
    size, top = len(counts), np.float32(len(counts) - 1)
    # Four tallies, so that a run of equal pixels does not wait on one counter.
    tallies = np.zeros((4, size), np.int64)
    bins = np.empty(1024, np.uint32)
    for start in range(0, values.size, len(bins)):
        run, chosen = values[start : start + len(bins)], mask[start:]
        for i in range(len(run)):
            level = run[i] + _HALF
            level = level if level > 0 else np.float32(0)
            bins[i] = np.int32(level if level < top else top)
        for i in range(len(run)):
            tallies[i & 3, bins[i]] += chosen[i] if mask.size else True
    for level in range(size):
        counts[level] = tallies[0, level] + tallies[1, level] + tallies[2, level] + tallies[3, level]


def _rounded(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, _, height, width = images.shape
    nan = np.zeros((count, 1), np.float32)
    if images.is_floating_point():
        values = array(images.flatten(1))
        levels = np.empty(values.shape, np.uint8)
        for_each_image(_round, (values, levels, nan))
        images = torch.from_numpy(levels).view(images.shape)
    rgb, grey = images.expand(-1, 3, -1, -1).contiguous(), np.empty((count, height, width), np.float32)
    for_each_image(_grey, (array(rgb), grey))
    return rgb, torch.from_numpy(grey), torch.from_numpy(nan[:, 0])


class _Rounding(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, images: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        levels, grey, nan = _rounded(images)
        ctx.save_for_backward(images)
        ctx.mark_non_differentiable(levels, nan)
        return levels.float(), levels, grey, nan

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, of_rgb: Tensor, of_levels: Tensor, of_grey: Tensor, of_nan: Tensor) -> Tensor:
        slopes = np.empty(of_rgb.shape, np.float32)
        for_each_image(_pass_back, (*map(array, (*ctx.saved_tensors, of_rgb, of_grey)), slopes))
        return torch.from_numpy(slopes)


def round_pixels(images: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The `rgb`, `levels`, `grey` and `nan` of `Pixels`."""
    if images.is_floating_point():
        images = to_levels(images) / 255 if images.dtype == torch.float64 else images.float()
    if needs_gradient(images):
        return _Rounding.apply(images.expand(-1, 3, -1, -1))
    levels, grey, nan = _rounded(images)
    return levels, levels, grey, nan


def count_levels(values: Tensor, mask: Tensor | None, size: int) -> Tensor:
    counts = np.empty((len(values), size), np.float32)
    chosen = np.empty((len(values), 0), bool) if mask is None else array(mask)
    for_each_image(_count, (array(values), chosen, counts))
    return torch.from_numpy(counts)
