"""Smoothing settings over the frames of a video, but not across its cuts. The constants are ours."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from enhtorch.enhance.auto.view import SIDE, view_of
from enhtorch.ops.bars import inside_bars
from enhtorch.ops.modes import has_values
from enhtorch.ops.resize import pool

_DEVIATION = 5  # The Gaussian's deviation in frames is a fifth of a second of most video.
_PAST_DEVIATION = 2 * _DEVIATION  # Half a Gaussian must be twice as wide to smooth as well.
_CELLS = 6  # A thumbnail has this many cells along each side, so few that a pan hardly changes it.
_CUT = 0.2  # A cut changes the thumbnail by more than this share of its brightness.
_FLOOR = 0.03  # This is added to that brightness, so that noise in black frames makes no cut.


@dataclass
class SequenceState:
    """What `AutoEnhance.tune_sequence` remembers of a video's last frames. Start a new one for each video.

    With it, a frame's settings depend only on the frames up to it, so the sizes of the chunks do not matter.

    Examples:
        >>> enhancer, state = enhtorch.AutoEnhance(), enhtorch.SequenceState()
        >>> video = enhtorch.read_image("photo.jpg").expand(6, -1, -1, -1) / 4
        >>> [len(enhancer.tune_sequence(chunk, state).images) for chunk in video.split(4)]
        [4, 2]
    """

    settings: Tensor | None = None
    thumbnails: Tensor | None = None


def thumbnails_of(frames: Tensor, ignore_bars: bool) -> Tensor:
    """Return each frame's thumbnail as one row. It leaves the bars out, since they would hide a cut."""

    def thumbnails(pictures: Tensor) -> Tensor:
        return pool(view_of(pictures), SIDE // _CELLS).expand(-1, 3, -1, -1).flatten(1)

    return inside_bars(thumbnails, frames) if ignore_bars and has_values(frames) else thumbnails(frames)


def smoothed(table: Tensor, thumbnails: Tensor, looks_ahead: bool = True) -> Tensor:
    """Replace each frame's row of settings with the Gaussian mean over the nearby frames of its shot."""
    brightness = torch.lerp(thumbnails[1:], thumbnails[:-1], 0.5).mean(1) + _FLOOR
    is_continued = thumbnails.diff(dim=0).abs().mean(1) <= _CUT * brightness
    shots = torch.cat([is_continued.new_zeros(1), ~is_continued]).cumsum(0)[:, None]
    sums, weights = table.clone(), torch.ones_like(table[:, :1])
    deviation = _DEVIATION if looks_ahead else _PAST_DEVIATION
    for gap in range(1, min(3 * deviation + 1, len(table))):
        is_one_shot, weight = shots[gap:] == shots[:-gap], math.exp(-0.5 * (gap / deviation) ** 2)
        later, earlier = slice(gap, None), slice(-gap)
        for here, there in [(later, earlier), (earlier, later)][: 1 + looks_ahead]:
            sums[here] += torch.where(is_one_shot, weight * table[there], 0)
            weights[here] += weight * is_one_shot
    return sums / weights


def continued(state: SequenceState, table: Tensor, thumbnails: Tensor) -> Tensor:
    """Do as `smoothed` over the earlier frames alone, which `state` holds, and add these frames to it."""
    count = len(table)
    if state.settings is not None and state.thumbnails is not None:
        table, thumbnails = (
            torch.cat([old.to(new), new])
            for old, new in ((state.settings, table), (state.thumbnails, thumbnails))
        )
    state.settings, state.thumbnails = (rows[-3 * _PAST_DEVIATION :].clone() for rows in (table, thumbnails))
    return smoothed(table, thumbnails, looks_ahead=False)[-count:]
