"""Smoothing settings over the frames of a video, but not across its cuts. The constants are ours."""

import math

import torch
from torch import Tensor

from enhtorch.enhance.view import SIDE, view_of
from enhtorch.ops.resize import pool

_DEVIATION = 5  # The width of the Gaussian, in frames. That is a fifth of a second of most video.
_CELLS = 6  # A glimpse has this many cells along each side, so few that a pan hardly changes it.
_CUT = 0.2  # A cut changes the glimpse by more than this share of its brightness.
_FLOOR = 0.03  # This is added to that brightness, so that noise in black frames makes no cut.


def glimpses_of(frames: Tensor) -> Tensor:
    """Return the coarse colours of each frame, as one row, by which cuts are found."""
    return pool(view_of(frames), SIDE // _CELLS).expand(-1, 3, -1, -1).flatten(1)


def smoothed(table: Tensor, glimpses: Tensor) -> Tensor:
    """Replace each frame's row of settings with the Gaussian mean over the nearby frames of its shot."""
    brightness = torch.lerp(glimpses[1:], glimpses[:-1], 0.5).mean(1) + _FLOOR
    is_continued = glimpses.diff(dim=0).abs().mean(1) <= _CUT * brightness
    shots = torch.cat([is_continued.new_zeros(1), ~is_continued]).cumsum(0)[:, None]
    sums, weights = table.clone(), torch.ones_like(table[:, :1])
    for gap in range(1, min(3 * _DEVIATION + 1, len(table))):
        is_one_shot, weight = shots[gap:] == shots[:-gap], math.exp(-0.5 * (gap / _DEVIATION) ** 2)
        for here, there in ((slice(gap, None), slice(-gap)), (slice(-gap), slice(gap, None))):
            sums[here] += torch.where(is_one_shot, weight * table[there], 0)
            weights[here] += weight * is_one_shot
    return sums / weights
