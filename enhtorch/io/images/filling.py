"""The grey that a lenient decoder puts in place of the missing end of a JPEG file.

Saved again, such a download is a valid file. It differs from a picture with a grey bar by a step:
the filling starts in the middle of a row of blocks, so it stands higher on the right.
"""

import torch
from torch import Tensor

# A block without coefficients decodes to this level in every channel.
_GREY = 128
# Saving it again moves the flat filling by no more than this many levels.
_FLAT = 2
# Near the picture it rings by up to this many.
_RINGING = 12
# The step is a row of blocks, 8 or 16 pixels high, in a picture that may have been resized since.
_STEPS = range(3, 33)
# This share of the columns must lie on the two levels of the step.
_CLEAN = 0.9


def filled_share(image: Tensor) -> float:
    """Return the share of a (C, H, W) image of bytes that is such a filling, or else 0."""
    if image.dtype != torch.uint8 or (image[:, -1].int() - _GREY).abs().max() > _FLAT:
        return 0.0
    is_grey = ((image >= _GREY - _RINGING) & (image <= _GREY + _RINGING)).all(0)
    heights = is_grey.flip(0).to(torch.uint8).cummin(0).values.sum(0)
    left, right = int(heights[:4].median()), int(heights[-4:].median())
    if right - left not in _STEPS:
        return 0.0
    on_left, on_right = (((heights - level).abs() <= 1).cumsum(0) for level in (left, right))
    on_step = (on_left + on_right[-1] - on_right).max()
    return float(heights.sum() / is_grey.numel()) if on_step >= _CLEAN * len(heights) else 0.0
