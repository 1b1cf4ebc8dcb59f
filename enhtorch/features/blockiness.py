"""The grid that JPEG leaves."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops.numeric import scaled
from enhtorch.ops.pixels import Pixels

_PERIOD = 8  # The side of a JPEG block.
_EVERY = 3  # Only every third line is measured, which is enough for a mean.
_LARGE_STEP = 12.0  # A step of more levels than this is an edge, and counts no more than this.
_FLOOR = 0.02  # So that a flat image has a ratio of 1.


def _step_profile(lines: Tensor) -> Tensor:
    """Return the mean of 1 / (step² + 12²) between neighbours, at each of a block's 8 places: (N, 8)."""
    steps = lines[:, :, : (lines.shape[2] - 1) // _PERIOD * _PERIOD + 1].diff(dim=2).square()
    return (steps + _LARGE_STEP**2).reciprocal().unflatten(2, (-1, _PERIOD)).mean((1, 2))


class Blockiness(Feature):
    """How much the largest of every eight steps exceeds the others: (N, C, H, W) to (N, 2).

    First as a log ratio and then as a difference, in the direction where it is less, since a fence or a
    page of text has a grid in one direction. The grid may start anywhere, as in a cropped JPEG.

    Examples:
        >>> enhtorch.features.Blockiness()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 2])
    """

    names = ("block_ratio", "block_step")

    def _measure(self, pixels: Pixels) -> Tensor:
        profiles = torch.stack(
            [_step_profile(grey[:, ::_EVERY]) for grey in (pixels.grey, pixels.grey.mT)], 1
        )
        profiles = scaled(profiles, -(_LARGE_STEP**2), 1 + _FLOOR)  # s² / (s² + c²) = 1 - c² / (s² + c²)
        top = profiles.amax(2)
        others = (profiles.sum(2) - top) / (_PERIOD - 1)
        return torch.stack([(top / others).log(), top - others], 1).amin(2)
