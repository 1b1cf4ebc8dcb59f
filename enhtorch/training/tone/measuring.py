"""How far an edit has moved a photo's tone and colour, and in which direction."""

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.resize import pool

BANDS = 5  # The pixels are split by brightness into this many equal groups, from shadows to lights.
# This says which of the parts that `tone_errors` gives are changes of colour.
IS_COLOUR = (*[False] * BANDS, *[True] * (2 * BANDS + 2), False, True)
_BLOCK = 4  # Finer detail is texture and noise, which are not a matter of tone.
# Luma, and two axes of chroma that are at right angles and equally long.
_AXES = (colour.GREY_WEIGHTS, (6**-0.5, 0.0, -(6**-0.5)), (18**-0.5, -2 * 18**-0.5, 18**-0.5))


def tone_errors(edits: Tensor, original: Tensor) -> Tensor:
    """Split the difference of (N, 3, H, W) edits from their one original into (N, len(IS_COLOUR)) parts.

    The parts are orthogonal, so their squares add up to the mean squared difference. The first are signed:
    the shift of luma in each band, the shifts of the two chroma axes in each band, the gain in saturation
    and the turn of hue. The last two are the RMS of what is left, in luma and in chroma.
    """
    before, after = (colour.mixes(pool(images, _BLOCK), _AXES).flatten(2) for images in (original, edits))
    order = before[0, 0].argsort(stable=True)[: before.shape[2] // BANDS * BANDS]
    before, change = (values[..., order].unflatten(2, (BANDS, -1)) for values in (before, after - before))
    shifts = change.mean(3, keepdim=True)
    luma_left, chroma_left = (change - shifts).split([1, 2], 1)
    chroma = before[:, 1:] - before[:, 1:].mean(3, keepdim=True)
    along = chroma / _rms(chroma).clamp_min(1e-4).view(1, 1, 1, 1)
    parts = [shifts.flatten(1) / BANDS**0.5]
    for direction in (along, torch.stack([-along[:, 1], along[:, 0]], 1)):
        parts.append((chroma_left * direction).sum(1).mean((1, 2))[:, None])
        chroma_left = chroma_left - parts[-1][..., None, None] * direction
    return torch.cat([*parts, _rms(luma_left), _rms(chroma_left)], 1)


def _rms(values: Tensor) -> Tensor:
    """Return the root mean square length of (N, C, bands, pixels) vectors, as (N, 1)."""
    return values.square().sum(1).mean((1, 2)).sqrt()[:, None]
