"""Predicting each pixel from its eight neighbours: RCIQM's model of the viewer's expectation."""

import torch
from torch import Tensor

from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import extend

NEIGHBOURS = tuple((i, j) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j)
_REACH = 3
MAX_CONDITION = 1e7
_STRIP_PIXELS = 16_384


def mirrored(grey: Tensor, margin: int) -> Tensor:
    return extend(extend(grey, 1, margin, margin), 2, margin, margin)


def _neighbours(padded: Tensor) -> Tensor:
    """Return the eight neighbours of each inner pixel: (8, N, H - 2, W - 2)."""
    height, width = padded.shape[1:]
    return torch.stack([padded[:, 1 + i : height - 1 + i, 1 + j : width - 1 + j] for i, j in NEIGHBOURS])


def _window_sums(values: Tensor) -> Tensor:
    """Sum over the 48 other pixels of each 7x7 window."""
    sums = values
    for dim in (-2, -1):
        first, second, *others = sums.unfold(dim, 2 * _REACH + 1, 1).unbind(-1)
        sums = first + second
        for shifted in others:
            sums += shifted
    return sums - values[..., _REACH:-_REACH, _REACH:-_REACH]


@constant(maxsize=8)
def _pairs(device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return the distinct products of 8 neighbours and the centre, and where each stands in a 9x9 matrix."""
    first, second = torch.triu_indices(9, 9, device="cpu")
    position = torch.zeros(9, 9, dtype=torch.long, device="cpu")
    position[first, second] = position[second, first] = torch.arange(len(first), device="cpu")
    return first.to(device), second.to(device), position.to(device)


def _predict_strip(padded: Tensor) -> Tensor:
    first, second, position = _pairs(padded.device)
    samples = torch.cat([_neighbours(padded), padded[None, :, 1:-1, 1:-1]])
    moments = _window_sums(samples[first] * samples[second]).movedim(0, -1).contiguous()[..., position]
    normal, target = moments[..., :8, :8], moments[..., :8, 8]
    inverse, _ = torch.linalg.inv_ex(normal)
    condition = normal.abs().sum(-1).amax(-1) * inverse.abs().sum(-1).amax(-1)
    fitted = (inverse * target[..., None, :]).sum(-1)
    coefficients = torch.where(condition[..., None] <= MAX_CONDITION, fitted, 1 / 8)
    return (coefficients * samples[:8, :, _REACH:-_REACH, _REACH:-_REACH].movedim(0, -1)).sum(-1)


@replaceable
def autoregressive(grey: Tensor) -> Tensor:
    """Predict (N, H, W) planes by RCIQM's equation 1, fitted to each pixel's 7x7 window.

    The normal equations are box sums of shifted products. They need float64, so MPS hands them to the CPU.
    """
    margin = _REACH + 1
    padded = mirrored(grey.cpu() if grey.device.type == "mps" else grey, margin).double()
    pixels = _STRIP_PIXELS * (1 if padded.device.type == "cpu" else 16)
    rows = max(2 * margin, pixels // (len(grey) * grey.shape[2]))
    strips = [
        _predict_strip(padded[:, top : top + rows + 2 * margin]) for top in range(0, grey.shape[1], rows)
    ]
    return torch.cat(strips, 1).float().to(grey.device)


def bilateral(grey: Tensor, spatial_width: float, range_width: float) -> Tensor:
    """Return RCIQM's equation 2: the neighbours' mean, weighted by distance in space and in level."""
    neighbours = _neighbours(mirrored(grey, 1))
    nearness = [-(i * i + j * j) / (2 * spatial_width**2) for i, j in NEIGHBOURS]
    likeness = -((neighbours - grey) / range_width).square() / 2
    weights = torch.stack([plane + term for plane, term in zip(likeness, nearness)]).softmax(0)
    return (weights * neighbours).sum(0)
