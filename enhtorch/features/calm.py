"""What is left where an image is calmest, and what it reaches where it is sharpest."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import grey_octaves, half_rgb, octaves, weighted_mean
from enhtorch.ops import colour
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

_INVISIBLE = 0.4  # Levels.
_BLOCK = 8


def _log_power_mean(values: Tensor, weights: Tensor, power: int) -> Tensor:
    """Near the least value for a negative power, and near the greatest for a positive one."""
    return weighted_mean((values + _INVISIBLE) ** power, weights).log() / power


def _in_blocks(planes: list[Tensor], like: Tensor) -> list[Tensor]:
    """Octaves of the half-size image, on the grid of the full size's blocks."""
    pooled = [pool(plane, _BLOCK >> k) for k, plane in enumerate(planes, 1)]
    return [plane[..., : like.shape[-2], : like.shape[-1]] for plane in pooled]


class CalmAreas(Feature):
    """Noise, ripples and the sharpest edges: (N, C, H, W) to (N, 13).

    Each is the logarithm of a power mean, over 8x8 blocks, of a band's magnitude. Negative powers find
    the floor that noise sets in grey and in colour, and positive ones the peak that blur lowers. A
    ripple is a coarse band's magnitude where the fine ones are calm, as halos and seams leave it.
    Clipped blocks hardly count.

    Examples:
        >>> enhtorch.features.CalmAreas()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 13])
    """

    names = (
        *("floor0", "floor1", "colour_floor1", "colour_floor2"),
        *("typical0", "typical1", "colour_typical1", "colour_typical2"),
        *("peak0", "peak1", "ripple2", "ripple3", "shadow_floor"),
    )

    def _measure(self, pixels: Pixels) -> Tensor:
        grey = pixels.shared(grey_octaves)
        fine = pool(grey[0].size, _BLOCK)
        middle, coarse, coarser = _in_blocks([octave.size for octave in grey[1:4]], fine)
        opponents = torch.stack(colour.opponents(pixels.shared(half_rgb)), 1)
        colours = _in_blocks([octave.size.mean(1) for octave in octaves(opponents, 2)], fine)
        [level] = _in_blocks([grey[1].plane], fine)
        shown = ((level - 8) / 3).sigmoid() * ((247 - level) / 3).sigmoid() + 1e-4

        sizes = torch.stack([fine, middle, *colours], 1)
        floors, typical = (_log_power_mean(sizes, shown[:, None], power) for power in (-4, -1))
        peaks = _log_power_mean(sizes[:, :2], torch.ones_like(sizes[:, :1]), 4)
        calm = shown / (fine + middle + 1) ** 3
        ripples = (weighted_mean(torch.stack([coarse, coarser], 1), calm[:, None]) + _INVISIBLE).log()
        shadows = _log_power_mean(fine, shown * ((90 - level) / 25).sigmoid(), -2)
        return torch.cat([floors, typical, peaks, ripples, shadows[:, None]], 1)
