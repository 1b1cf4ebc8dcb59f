"""Rounding, the grey image and histograms."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.base import is_float32
from enhtorch.kernels.cpu.jit import (
    Array,
    aligned,
    array,
    for_each_image,
    inlined,
    kernel,
    register,
)
from enhtorch.ops.colour import GREY_WEIGHTS
from enhtorch.ops.histogram import count_levels, level_gradients
from enhtorch.ops.pixels import round_pixels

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
    """Pass the gradient back as if nothing were rounded. A clipped value gets no gradient."""
    shared = of_grey.reshape(-1)
    for channel, weight in enumerate((_RED, _GREEN, _BLUE)):
        values, of_channel, gradients = (
            channels(image)[channel],
            channels(of_rgb)[channel],
            channels(out)[channel],
        )
        for i in range(len(gradients)):
            is_shown = (values[i] >= 0) & (values[i] <= 1)
            derivative = np.float32(255) * (of_channel[i] + weight * shared[i])
            gradients[i] = derivative if is_shown else np.float32(0)


@kernel
def _count(values: Array, mask: Array, counts: Array) -> None:
    size, top = len(counts), np.float32(len(counts) - 1)
    # There are four tallies, so that a run of equal pixels does not wait on one counter.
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


@kernel
def _look_up(values: Array, mask: Array, table: Array, out: Array) -> None:
    top = np.float32(len(table) - 1)
    for i in range(values.size):
        level = values[i] + _HALF
        level = level if level > 0 else np.float32(0)
        out[i] = table[np.uint32(level if level < top else top)]
    for i in range(mask.size):
        out[i] *= mask[i]


def _round_pixels(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, _, height, width = images.shape
    nan, levels = np.zeros((count, 1), np.float32), images
    if images.is_floating_point():
        values = array(images.float().flatten(1))
        rounded = np.empty(values.shape, np.uint8)
        for_each_image(_round, (values, rounded, nan))
        levels = torch.from_numpy(rounded).view(images.shape)
    rgb, grey = levels.expand(-1, 3, -1, -1).contiguous(), aligned(count, height, width)
    for_each_image(_grey, (array(rgb), grey))
    return rgb.float() if images.requires_grad else rgb, torch.from_numpy(grey), torch.from_numpy(nan[:, 0])


def _rounding_gradients(of_rgb: Tensor, of_grey: Tensor, of_nan: Tensor, images: Tensor) -> Tensor:
    gradients = aligned(*of_rgb.shape)
    for_each_image(_pass_back, (*map(array, (images.float().expand_as(of_rgb), of_rgb, of_grey)), gradients))
    return torch.from_numpy(gradients).sum_to_size(images.shape).to(images.dtype)


def _masks(values: Tensor, mask: Tensor | None) -> Array:
    return np.empty((len(values), 0), bool) if mask is None else array(mask)


def _count_levels(values: Tensor, mask: Tensor | None, size: int) -> Tensor:
    counts = np.empty((len(values), size), np.float32)
    for_each_image(_count, (array(values), _masks(values, mask), counts))
    return torch.from_numpy(counts)


def _count_gradients(gradient: Tensor, values: Tensor, mask: Tensor | None, size: int) -> Tensor:
    gradients = aligned(*values.shape)
    for_each_image(
        _look_up, (array(values), _masks(values, mask), array(level_gradients(gradient)), gradients)
    )
    return torch.from_numpy(gradients)


register(round_pixels, _round_pixels, _rounding_gradients, lambda images: images.dtype != torch.float64)
register(count_levels, _count_levels, _count_gradients, is_float32)
