"""Small numerical tools with safe gradients."""

import torch
from torch import Tensor


def safe_sqrt(values: Tensor, floor: float = 1e-12) -> Tensor:
    """A square root whose gradient is 0, not infinite, at 0."""
    return values.clamp_min(floor).sqrt()


def interpolate(x: Tensor, known_x: Tensor, known_y: Tensor) -> Tensor:
    """numpy.interp along the last axis. `known_x` rises, and is one row or has a row for each of `x`."""
    right = torch.searchsorted(known_x.detach().contiguous(), x.detach().contiguous())
    right = right.clamp(1, known_x.shape[-1] - 1)
    known_x, known_y = (known.expand(*x.shape[:-1], -1) for known in (known_x, known_y))
    x0, x1 = known_x.gather(-1, right - 1), known_x.gather(-1, right)
    fraction = ((x - x0) / (x1 - x0).clamp_min(1e-9)).clamp(0, 1)
    return torch.lerp(known_y.gather(-1, right - 1), known_y.gather(-1, right), fraction)


def frequencies(length: int, device: torch.device) -> Tensor:
    """Kovesi's frequency axis, zero first. An odd length reaches ±0.5, unlike torch.fft.fftfreq."""
    steps = (torch.arange(length, device=device) + length // 2) % length - length // 2
    return steps.float() / (length - length % 2)


def unit_range(values: Tensor, flat: float) -> Tensor:
    """Each (H, W) image stretched to 0..1. One that spans no more than `flat` becomes all ones."""
    low, high = values.amin((1, 2), keepdim=True), values.amax((1, 2), keepdim=True)
    return torch.where(high - low > flat, (values - low) / (high - low).clamp_min(flat), 1.0)
