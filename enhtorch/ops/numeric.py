"""Small numerical tools with safe gradients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.constants import vector


def at_least(values: Tensor, floor: float) -> Tensor:
    """Do as clamp_min does, with one launch in the backward pass and not three."""
    return F.threshold(values, floor, floor)


def safe_sqrt(values: Tensor, floor: float = 1e-12) -> Tensor:
    """Return a square root whose gradient is 0, not infinite, at 0."""
    return at_least(values, floor).sqrt()


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """Do as numpy.interp along the last axis. `known_x` rises, and is one row or one for each of `x`."""
    if torch.compiler.is_exporting():  # ONNX has no binary search, so the lower values are counted.
        right = (known_x[..., None, :] < x[..., None]).sum(-1)
    else:
        right = torch.searchsorted(known_x.detach().contiguous(), x.detach().contiguous())
    right = right.clamp(1, known_x.shape[-1] - 1)
    both = torch.cat([right - 1, right], -1)
    (x0, x1), (y0, y1) = (
        known.expand(*x.shape[:-1], -1).gather(-1, both).chunk(2, -1) for known in (known_x, known_y)
    )
    return torch.lerp(y0, y1, F.hardtanh((x - x0) / at_least(x1 - x0, 1e-9), 0, 1))


def frequencies(length: int, device: torch.device) -> Tensor:
    """Return Kovesi's frequency axis, zero first. An odd length reaches ±0.5, unlike torch.fft.fftfreq."""
    steps = (torch.arange(length, device=device) + length // 2) % length - length // 2
    return steps.float() / (length - length % 2)


def unit_range(values: Tensor, flat: float) -> Tensor:
    """Stretch each (H, W) image to 0..1. One that spans no more than `flat` becomes all ones."""
    low, high = values.amin((1, 2), keepdim=True), values.amax((1, 2), keepdim=True)
    return torch.where(high - low > flat, (values - low) / (high - low).clamp_min(flat), 1.0)


def joined(parts: Sequence[Tensor], dim: int = 0) -> Tensor:
    """Do as torch.cat does, but do not copy a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts), dim)


def scaled(values: Tensor, factors: Any, offsets: Any) -> Tensor:
    """Return values · factors + offsets in one launch. Each is a number, or nested tuples that broadcast."""
    return torch.addcmul(vector(offsets, values.device), values, vector(factors, values.device))


def smoothstep(values: Tensor, start: float, end: float) -> Tensor:
    """Rise from 0 at `start` to 1 at `end` with no corner, so that a slow change has no sudden effect."""
    rate = math.pi / 2 / (end - start)
    return scaled(values, rate, -start * rate).clamp(0.0, math.pi / 2).sin().square()
