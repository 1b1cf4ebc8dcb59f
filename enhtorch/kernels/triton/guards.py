"""The loss's terms for colour and structure."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from enhtorch.kernels.base import Kept, is_float32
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
from enhtorch.loss.guards import BLACK_OFFSET, FLAT_VARIANCE, WINDOW_SIDE, colour_change, structure_change

_OFFSET = tl.constexpr(BLACK_OFFSET)
_FLAT = tl.constexpr(FLAT_VARIANCE)
_SIDE = tl.constexpr(WINDOW_SIDE)


@triton.jit
def _vector(red: tl.tensor, green: tl.tensor, blue: tl.tensor) -> Any:
    red = clipped(red, 1.0) + _OFFSET
    green = clipped(green, 1.0) + _OFFSET
    blue = clipped(blue, 1.0) + _OFFSET
    return red, green, blue, red * red + green * green + blue * blue


@entry
def _cosines(
    size: int,
    output: tl.tensor,
    source: tl.tensor,
    gradient: tl.tensor,
    out: tl.tensor,
    BACK: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    red, green, blue = load_three(output, image, size, at, inside)
    x, y, z = load_three(source, image, size, at, inside)
    a, b, c, power = _vector(red, green, blue)
    x, y, z, other_power = _vector(x, y, z)
    product, scale = a * x + b * y + c * z, 1 / tl.sqrt(power * other_power) / size
    if BACK:
        scale, along = scale * tl.load(gradient + image), product / power
        a, b, c = scale * (along * a - x), scale * (along * b - y), scale * (along * c - z)
        store_three(out, image, size, at, inside, if_shown(red, a), if_shown(green, b), if_shown(blue, c))
    else:
        tl.store(out + slot(1), tl.sum(tl.where(inside, product * scale, 0.0)))


def _colour(output: Tensor, source: Tensor) -> Tensor:
    size = output[0, 0].numel()
    out = empty(output, len(output), blocks_in(size))
    launch(_cosines, len(output), size, output.contiguous(), source.contiguous(), out, out, BACK=False)
    return 1 - out.sum(1)


def _colour_gradients(gradient: Tensor, output: Tensor, source: Tensor) -> Tensor:
    out = empty(output, *output.shape)
    tensors = (output.contiguous(), source.contiguous(), gradient.contiguous())
    launch(_cosines, len(output), output[0, 0].numel(), *tensors, out, BACK=True)
    return out


@entry
def _brightness(
    size: int, images: tl.tensor, out: tl.tensor, CHANNELS: tl.constexpr, BLOCK: tl.constexpr
) -> None:
    image, at, inside = place(size, BLOCK)
    total = tl.zeros((BLOCK,), tl.float32)
    for channel in range(CHANNELS):
        total += clipped(tl.load(images + (image * CHANNELS + channel) * size + at, inside, 0), 1.0)
    tl.store(out + image * size + at, total / CHANNELS - 0.5, inside)


@entry
def _correlations(
    size: int,
    a: tl.tensor,
    b: tl.tensor,
    terms: tl.tensor,
    out: tl.tensor,
    width: int,
    KEEPS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Compute the correlation in the window that starts at each pixel.

    Its derivative at a pixel is p + q a + r b, and `terms` gets p, q and r.
    """
    image, at, inside = place(size, BLOCK)
    is_whole = (at // width <= size // width - _SIDE) & (at % width <= width - _SIDE)
    a, b = a + image * size + at, b + image * size + at
    first_a, first_b = tl.load(a, is_whole, 0), tl.load(b, is_whole, 0)
    zero = tl.zeros((BLOCK,), tl.float32)
    sum_a, sum_b, aa, bb, ab = zero, zero, zero, zero, zero
    for down in range(_SIDE):
        for across in range(_SIDE):
            x = (tl.load(a + width * down + across, is_whole, 0) - first_a) / _SIDE
            y = (tl.load(b + width * down + across, is_whole, 0) - first_b) / _SIDE
            sum_a, sum_b, aa, bb, ab = sum_a + x, sum_b + y, aa + x * x, bb + y * y, ab + x * y
    mean_a, mean_b = sum_a / _SIDE, sum_b / _SIDE
    variance = aa - mean_a * mean_a + _FLAT
    r = tl.where(is_whole, 1 / tl.sqrt(variance * (bb - mean_b * mean_b + _FLAT)), 0.0)
    correlation = (ab - mean_a * mean_b + _FLAT) * r
    tl.store(out + slot(1), tl.sum(correlation))
    if KEEPS:
        q = -correlation / variance
        store_three(terms, image, size, at, inside, -q * (mean_a + first_a) - r * (mean_b + first_b), q, r)


@entry
def _gather(
    size: int,
    output: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    terms: tl.tensor,
    factors: tl.tensor,
    out: tl.tensor,
    width: int,
    CHANNELS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    x, y = tl.load(a + image * size + at, inside, 0), tl.load(b + image * size + at, inside, 0)
    total, row, column = tl.zeros((BLOCK,), tl.float32), at // width, at % width
    for up in range(_SIDE):
        for back in range(_SIDE):
            p = terms + 3 * image * size + at - width * up - back
            exists = inside & (row >= up) & (column >= back)
            total += (
                tl.load(p, exists, 0)
                + tl.load(p + size, exists, 0) * x
                + tl.load(p + size + size, exists, 0) * y
            )
    for channel in range(CHANNELS):
        address = (image * CHANNELS + channel) * size + at
        tl.store(
            out + address,
            if_shown(tl.load(output + address, inside, 0), total * tl.load(factors + image)),
            inside,
        )


def _windows(images: Tensor) -> int:
    return (images.shape[2] - WINDOW_SIDE + 1) * (images.shape[3] - WINDOW_SIDE + 1)


def _structure(output: Tensor, source: Tensor) -> Kept:
    count, size, keeps = len(output), output[0, 0].numel(), output.requires_grad
    a, b, out = empty(output, count, size), empty(output, count, size), empty(output, count, blocks_in(size))
    for images, grey in ((output, a), (source, b)):
        launch(_brightness, count, size, images.contiguous(), grey, CHANNELS=images.shape[1])
    terms = empty(output, count, 3, size if keeps else 1)
    launch(_correlations, count, size, a, b, terms, out, output.shape[3], KEEPS=keeps)
    return Kept(1 - out.sum(1) / _windows(output), (a, b, terms))


def _structure_gradients(gradient: Tensor, output: Tensor, source: Tensor, *kept: Tensor) -> Tensor:
    (count, channels, height, width), out = output.shape, empty(output, *output.shape)
    factors = (gradient / -(_windows(output) * WINDOW_SIDE**2 * channels)).contiguous()
    # With a larger block, the unrolled window spills registers on gfx942.
    launch(
        _gather,
        count,
        height * width,
        output.contiguous(),
        *kept,
        factors,
        out,
        width,
        block=256,
        CHANNELS=channels,
    )
    return out


TritonKernel(colour_change, _colour, _colour_gradients, is_float32).register()
TritonKernel(structure_change, _structure, _structure_gradients, is_float32).register()
