"""What is left where an image is calmest, and what it reaches where it is sharpest."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import grey_octaves, half_rgb, octaves
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.numeric import scaled
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import cropped, pool

_INVISIBLE = 0.4  # Detail below this many levels cannot be seen.
_BLOCK = 8
# Sigmoids of a block's level, as factors and offsets: above 8 ± 3, below 247 ± 3, and below 90 ± 25.
_GATES = ((1 / 3, -1 / 3, -1 / 25), (-8 / 3, 247 / 3, 90 / 25))


def _log_power_means(values: Tensor, weights: Tensor, powers: Tensor) -> Tensor:
    """Return log power means. A negative power finds the least values, and a positive one the greatest."""
    raised = (values + _INVISIBLE) ** powers[:, None, None]
    return ((raised * weights).sum((2, 3)) / weights.sum((2, 3))).log() / powers


def _in_blocks(planes: list[Tensor], like: Tensor) -> list[Tensor]:
    """Return the octaves of the half-size image, on the grid of the full-size image's blocks."""
    pooled = [pool(plane, _BLOCK >> k) for k, plane in enumerate(planes, 1)]
    return [cropped(plane, *like.shape[-2:]) for plane in pooled]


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
        fine = pool(grey[0].band.abs(), _BLOCK)
        middle, coarse, coarser = _in_blocks([octave.band.abs() for octave in grey[1:4]], fine)
        opponents = colour.mixes(pixels.shared(half_rgb), colour.OPPONENTS)
        colours = _in_blocks([octave.band.abs().mean(1) for octave in octaves(opponents, 2)], fine)
        [level] = _in_blocks([grey[1].plane], fine)
        is_lit, is_unburnt, is_shadow = scaled(level[..., None], *_GATES).sigmoid().unbind(3)
        shown = torch.addcmul(vector(1e-4, fine.device), is_lit, is_unburnt)
        calm, everywhere = shown / (fine + middle + 1) ** 3, vector(1.0, fine.device).expand_as(fine)

        sizes = (fine, middle, *colours)
        values, weights, powers = zip(
            *((size, shown, power) for power in (-4, -1) for size in sizes),
            *((size, everywhere, 4) for size in (fine, middle)),
            *((size, calm, 1) for size in (coarse, coarser)),
            (fine, shown * is_shadow, -2),
        )
        return _log_power_means(torch.stack(values, 1), torch.stack(weights, 1), vector(powers, fine.device))
