"""The grid that JPEG leaves."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature, View
from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.numeric import scaled
from enhtorch.ops.pixels import Pixels

PERIOD = 8  # A JPEG block has this side, in pixels.
EVERY = 3  # Only every third line is measured, which is enough for a mean.
LARGE_STEP = 12.0  # A step of more levels than this is an edge, and counts no more than this.
_FLOOR = 0.02  # Adding this gives a flat image a ratio of 1.


def _step_profile(lines: Tensor) -> Tensor:
    """Return the mean of 1 / (step² + 12²) between neighbours, at each of a block's 8 places: (N, 8)."""
    steps = lines[:, :, : (lines.shape[2] - 1) // PERIOD * PERIOD + 1].diff(dim=2).square()
    return (steps + LARGE_STEP**2).reciprocal().unflatten(2, (-1, PERIOD)).mean((1, 2))


def _step_profiles(grey: Tensor) -> Tensor:
    """Return the profiles across and down, as (N, 2, 8)."""
    return torch.stack([_step_profile(lines[:, ::EVERY]) for lines in (grey, grey.mT)], 1)


@replaceable
def step_profiles_of_bytes(images: Tensor) -> Tensor:
    return _step_profiles(colour.grey(images.float()))


def _highest_step(profiles: Tensor) -> Tensor:
    profiles = scaled(profiles, -(LARGE_STEP**2), 1 + _FLOOR)  # s² / (s² + c²) = 1 - c² / (s² + c²)
    top = profiles.amax(2)
    others = (profiles.sum(2) - top) / (PERIOD - 1)
    return torch.stack([(top / others).log(), top - others], 1).amin(2)


class Blockiness(Feature):
    """How much the largest of every eight steps exceeds the others: (N, C, H, W) to (N, 2).

    The two values are a log ratio and a difference. They are taken in the direction where they are lower,
    since a fence or a page of text has a grid in one direction. The grid may start anywhere, as in a cropped
    JPEG.

    Examples:
        >>> enhtorch.features.Blockiness()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 2])
    """

    names = ("block_ratio", "block_step")

    def _measure(self, pixels: Pixels) -> Tensor:
        return _highest_step(_step_profiles(pixels.grey))

    def views_of_photo(self) -> tuple[View, ...]:
        return (View("step profiles", step_profiles_of_bytes, _highest_step),)
