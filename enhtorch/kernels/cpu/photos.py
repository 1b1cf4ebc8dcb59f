"""Reading a large photo's bytes where the decoder left them, with no copy at full size."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.features.blockiness import EVERY, LARGE_STEP, PERIOD, step_profiles_of_bytes
from enhtorch.kernels.cpu.filters import down_columns, transpose
from enhtorch.kernels.cpu.jit import Array, for_each_image, inlined, kernel, register
from enhtorch.kernels.matrices import sparse_matrix
from enhtorch.ops.colour import GREY_WEIGHTS
from enhtorch.ops.resize import resized_levels

_STRIP = 32  # This many reduced rows are finished at a time, while they are in the cache.
_RED, _GREEN, _BLUE = map(np.float32, GREY_WEIGHTS)
_HALF = np.float32(0.5)
_ONE = np.float32(1)
_LARGE_SQUARE = np.float32(LARGE_STEP**2)


@kernel
def _sum_rows(memory: Array, starts: Array, taps: Array, out: Array) -> None:
    """out[j] = Σ_k taps[k] · memory[starts[k] + j], for four taps in each pass over `out`."""
    size, whole = len(out), len(taps) // 4 * 4
    out[:] = 0
    for k in range(0, whole, 4):
        a, b = memory[starts[k] : starts[k] + size], memory[starts[k + 1] : starts[k + 1] + size]
        c, d = memory[starts[k + 2] : starts[k + 2] + size], memory[starts[k + 3] : starts[k + 3] + size]
        p, q, r, s = taps[k], taps[k + 1], taps[k + 2], taps[k + 3]
        for j in range(size):
            out[j] += (
                p * np.float32(a[j]) + q * np.float32(b[j]) + r * np.float32(c[j]) + s * np.float32(d[j])
            )
    for k in range(whole, len(taps)):
        a, p = memory[starts[k] : starts[k] + size], taps[k]
        for j in range(size):
            out[j] += p * np.float32(a[j])


@kernel
def _resize(memory: Array, stride: int, width: int, out: Array, down: Any, across: Any) -> None:
    """Resize rows of `width` pixels that start every `stride` bytes. A pixel holds all channels of `out`."""
    channels, height, new_width = out.shape
    (bounds, inputs, taps), rows = down, min(_STRIP, height)
    strip = np.empty((rows, width * channels), np.float32)
    turned = np.empty((width * channels, rows), np.float32)
    narrow = np.empty((new_width, channels * rows), np.float32)
    for step in range(0, height, rows):
        top = min(step, height - rows)
        for i in range(rows):
            first, end = bounds[top + i], bounds[top + i + 1]
            _sum_rows(memory, inputs[first:end] * stride, taps[first:end], strip[i])
        transpose(strip, turned)
        down_columns(turned.reshape(width, channels * rows), narrow, across[0], across[1], across[2])
        for channel in range(channels):
            for i in range(rows):
                for j in range(new_width):
                    out[channel, top + i, j] = narrow[j, channel * rows + i]


@inlined
def _strided_greys(memory: Array, pixel: int, channel: int, out: Array) -> None:
    for j in range(len(out)):
        at, step = np.uint64(j * pixel), np.uint64(channel)
        red, green, blue = memory[at], memory[at + step], memory[at + step + step]
        out[j] = np.floor(_RED * red + _GREEN * green + _BLUE * blue + _HALF)


@kernel
def _greys(memory: Array, pixel: int, channel: int, out: Array) -> None:
    """Read the grey of a pixel at every `pixel` bytes. Its channels lie `channel` bytes apart."""
    # With a decoder's usual distances as constants, the compiler vectorises the loop.
    if channel == 1 and pixel == 3:
        _strided_greys(memory, 3, 1, out)
    elif channel == 1 and pixel == 3 * EVERY:
        _strided_greys(memory, 3 * EVERY, 1, out)
    else:
        _strided_greys(memory, pixel, channel, out)


@kernel
def _profiles(memory: Array, strides: Any, height: int, width: int, out: Array) -> None:
    channel, stride, pixel = strides
    across, down = (width - 1) // PERIOD * PERIOD, (height - 1) // PERIOD * PERIOD
    line, sums = np.empty(across + 1, np.float32), np.zeros(across, np.float32)
    above, below = np.empty((2, (width + EVERY - 1) // EVERY), np.float32)
    totals = np.zeros((2, PERIOD))
    for i in range(height):
        if i % EVERY == 0:
            _greys(memory[i * stride :], pixel, channel, line)
            for j in range(across):
                sums[j] += _ONE / ((line[j + 1] - line[j]) ** 2 + _LARGE_SQUARE)
        if i <= down:
            above, below = below, above
            _greys(memory[i * stride :], EVERY * pixel, channel, below)
            total = np.float32(0)
            for j in range(len(below) if i else 0):
                total += _ONE / ((below[j] - above[j]) ** 2 + _LARGE_SQUARE)
            totals[1, (i - 1) % PERIOD] += total
    for j in range(across):
        totals[0, j % PERIOD] += sums[j]
    for place in range(PERIOD):
        out[0, place] = totals[0, place] * PERIOD / (across * ((height + EVERY - 1) // EVERY))
        out[1, place] = totals[1, place] * PERIOD / (down * len(below))


def _memory_of(image: Array) -> Array:
    """Return all bytes from an array's first to its last."""
    span = 1 + sum((length - 1) * stride for length, stride in zip(image.shape, image.strides))
    return np.lib.stride_tricks.as_strided(image, (span,), (1,))


def _is_turned(images: Tensor) -> bool:
    """Say whether columns lie in memory as rows usually do, as in a photo that EXIF has turned upright."""
    return images.stride(2) < images.stride(3)


def _resize_image(image: Array, out: Array) -> None:
    channels, height, width = image.shape
    down, across = (
        sparse_matrix((new, "cubic"), old, False) for new, old in zip(out.shape[1:], (height, width))
    )
    is_interleaved = image.strides[0] == 1 and image.strides[2] == channels
    if not is_interleaved and image.strides[2] != 1:
        image = np.ascontiguousarray(image)
    for part in [slice(None)] if is_interleaved else [slice(c, c + 1) for c in range(channels)]:
        _resize(_memory_of(image[part]), image.strides[1], width, out[part], down, across)


def _resized_levels(images: Tensor, height: int, width: int) -> Tensor:
    if _is_turned(images):
        return _resized_levels(images.mT, width, height).mT.contiguous()
    out = np.empty((*images.shape[:2], height, width), np.float32)
    for_each_image(_resize_image, (images.numpy(), out))
    return torch.from_numpy(out)


def _step_profiles(images: Tensor) -> Tensor:
    if _is_turned(images):
        return _step_profiles(images.mT).flip(1)
    out = np.empty((len(images), 2, PERIOD), np.float32)
    for_each_image(
        lambda image, own: _profiles(_memory_of(image), image.strides, *image.shape[1:], own),
        (images.numpy(), out),
    )
    return torch.from_numpy(out)


def _are_bytes(images: Tensor, *others: Any) -> bool:
    return images.dtype == torch.uint8


register(resized_levels, _resized_levels, None, _are_bytes)
register(step_profiles_of_bytes, _step_profiles, None, _are_bytes)
