"""Rounding, the grey image and histograms."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.colour import GREY_WEIGHTS
from enhtorch.ops.cpu.jit import Array, array, for_each_image, kernel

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


@kernel
def _grey(rgb: Array, grey: Array) -> None:
    red, green, blue = rgb[0], rgb[1], rgb[2]
    for i in range(grey.size):
        grey[i] = np.floor(_RED * red[i] + _GREEN * green[i] + _BLUE * blue[i] + _HALF)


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


def round_pixels(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `rgb`, `grey` and `nan` of `Pixels`."""
    count, _, height, width = images.shape
    nan = np.zeros((count, 1), np.float32)
    if images.is_floating_point():
        values = array(images.float().flatten(1))
        levels = np.empty(values.shape, np.uint8)
        for_each_image(_round, (values, levels, nan))
        images = torch.from_numpy(levels).view(images.shape)
    rgb = images.expand(-1, 3, -1, -1).contiguous()
    grey = np.empty((count, height * width), np.float32)
    for_each_image(_grey, (array(rgb.flatten(2)), grey))
    return rgb, torch.from_numpy(grey).view(count, height, width), torch.from_numpy(nan[:, 0])


def count_levels(values: Tensor, mask: Tensor | None, size: int) -> Tensor:
    counts = np.empty((len(values), size), np.float32)
    chosen = np.empty((len(values), 0), bool) if mask is None else array(mask)
    for_each_image(_count, (array(values), chosen, counts))
    return torch.from_numpy(counts)
