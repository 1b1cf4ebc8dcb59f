"""Rounding, the grey image and the colour statistics, each in one pass."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from enhtorch.features.colourfulness import colour_statistics
from enhtorch.kernels.base import Kept
from enhtorch.kernels.triton.launch import (
    TritonKernel,
    blocks_in,
    clipped,
    empty,
    entry,
    if_shown,
    launch,
    load_three,
    place,
    slot,
    store_three,
)
from enhtorch.ops.colour import GREY_WEIGHTS
from enhtorch.ops.pixels import round_pixels

_RED, _GREEN, _BLUE = map(tl.constexpr, GREY_WEIGHTS)


@triton.jit
def _level(values: tl.tensor, scale: float) -> Any:
    return tl.floor(clipped(values * scale, 255.0) + 0.5)


@entry
def _round(
    size: int,
    images: tl.tensor,
    rgb: tl.tensor,
    grey: tl.tensor,
    nans: tl.tensor,
    scale: float,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    red, green, blue = load_three(images, image, size, at, inside)
    red, green, blue = _level(red, scale), _level(green, scale), _level(blue, scale)
    level = tl.floor(red * _RED + green * _GREEN + blue * _BLUE + 0.5)
    store_three(rgb, image, size, at, inside, red, green, blue)
    tl.store(grey + image * size + at, level, inside)
    tl.store(nans + slot(1), tl.sum(level) * 0)


@entry
def _pass_back(
    size: int, images: tl.tensor, of_rgb: tl.tensor, of_grey: tl.tensor, out: tl.tensor, BLOCK: tl.constexpr
) -> None:
    image, at, inside = place(size, BLOCK)
    red, green, blue = load_three(images, image, size, at, inside)
    of_red, of_green, of_blue = load_three(of_rgb, image, size, at, inside)
    shared = tl.load(of_grey + image * size + at, inside, 0)
    of_red = if_shown(red, 255 * (of_red + shared * _RED))
    of_green = if_shown(green, 255 * (of_green + shared * _GREEN))
    store_three(
        out, image, size, at, inside, of_red, of_green, if_shown(blue, 255 * (of_blue + shared * _BLUE))
    )


def _three_planes(images: Tensor) -> Tensor:
    return (images if images.dtype == torch.uint8 else images.float()).expand(-1, 3, -1, -1).contiguous()


def _round_pixels(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count, _, height, width = images.shape
    rgb = empty(images, count, 3, height, width, dtype=torch.float32 if images.requires_grad else torch.uint8)
    grey, nans = empty(images, count, height, width), empty(images, count, blocks_in(height * width))
    scale = 1.0 if images.dtype == torch.uint8 else 255.0
    launch(_round, count, height * width, _three_planes(images), rgb, grey, nans, scale)
    return rgb, grey, nans.sum(1)


def _rounding_gradients(of_rgb: Tensor, of_grey: Tensor, of_nan: Tensor, images: Tensor) -> Tensor:
    out = empty(of_rgb, *of_rgb.shape)
    launch(
        _pass_back,
        len(out),
        of_grey[0].numel(),
        _three_planes(images),
        of_rgb.contiguous(),
        of_grey.contiguous(),
        out,
    )
    return out.sum_to_size(images.shape).to(images.dtype)


@entry
def _sums(size: int, rgb: tl.tensor, out: tl.tensor, BLOCK: tl.constexpr) -> None:
    """Sum whole levels as integers, so that the variance of a flat colour is exactly 0."""
    image, at, inside = place(size, BLOCK)
    red, green, blue = load_three(rgb, image, size, at, inside)
    high, low = tl.maximum(tl.maximum(red, green), blue), tl.minimum(tl.minimum(red, green), blue)
    twice_yb, twice_rg = (red + green - 2 * blue).to(tl.int32), (2 * (red - green)).to(tl.int32)
    record = out + slot(5)
    tl.store(record, tl.sum((high - low) / tl.maximum(high, 1.0)).to(tl.float64))
    tl.store(record + 1, tl.sum(twice_yb * twice_yb + twice_rg * twice_rg).to(tl.float64) / 4)
    tl.store(record + 2, tl.sum(twice_yb).to(tl.float64) / 2)
    tl.store(record + 3, tl.sum(twice_rg).to(tl.float64) / 2)
    tl.store(record + 4, tl.sum(low).to(tl.float64))


@triton.jit
def _shares(
    red: tl.tensor, green: tl.tensor, blue: tl.tensor, extreme: tl.tensor, derivative: tl.tensor
) -> Any:
    """Return the gradient of a maximum or a minimum. Channels that tie share it."""
    a = (red == extreme).to(tl.float32)
    b = (green == extreme).to(tl.float32)
    c = (blue == extreme).to(tl.float32)
    each = derivative / tl.maximum(a + b + c, 1.0)
    return a * each, b * each, c * each


@entry
def _statistics_back(
    size: int, rgb: tl.tensor, gradient: tl.tensor, means: tl.tensor, out: tl.tensor, BLOCK: tl.constexpr
) -> None:
    image, at, inside = place(size, BLOCK)
    red, green, blue = load_three(rgb, image, size, at, inside)
    record = gradient + 4 * image
    per_saturation, per_deviation = tl.load(record) / size, 2 * tl.load(record + 1) / (size - 1)
    common = 2 * tl.load(record + 2) / size - per_deviation
    yb = per_deviation * ((red + green) / 2 - blue) + common * tl.load(means + 2 * image)
    rg = per_deviation * (red - green) + common * tl.load(means + 2 * image + 1)
    high, low = tl.maximum(tl.maximum(red, green), blue), tl.minimum(tl.minimum(red, green), blue)
    inverse = 1 / tl.maximum(high, 1.0)
    a, b, c = _shares(red, green, blue, high, per_saturation * inverse * (1 - (high - low) * inverse))
    d, e, f = _shares(red, green, blue, low, tl.load(record + 3) / size - per_saturation * inverse)
    store_three(out, image, size, at, inside, a + d + yb / 2 + rg, b + e + yb / 2 - rg, c + f - yb)


def _statistics(rgb: Tensor) -> Kept:
    size = rgb[0, 0].numel()
    sums = empty(rgb, len(rgb), blocks_in(size), 5, dtype=torch.float64)
    launch(_sums, len(rgb), size, rgb.contiguous(), sums)
    means = sums.mean(1) * (blocks_in(size) / size)
    squared_mean = means[:, 2:4].square().sum(1)
    variance = (means[:, 1] - squared_mean) * (size / (size - 1))
    return Kept(torch.stack([means[:, 0], variance, squared_mean, means[:, 4]], 1).float(), (means,))


def _statistics_gradients(gradient: Tensor, rgb: Tensor, means: Tensor) -> Tensor:
    out, opponents = empty(rgb, *rgb.shape), means[:, 2:4].float().contiguous()
    launch(
        _statistics_back, len(rgb), rgb[0, 0].numel(), rgb.contiguous(), gradient.contiguous(), opponents, out
    )
    return out


TritonKernel(round_pixels, _round_pixels, _rounding_gradients, lambda x: x.dtype != torch.float64).register()
TritonKernel(colour_statistics, _statistics, _statistics_gradients).register()
