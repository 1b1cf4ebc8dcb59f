"""How dark `tune` may make a picture. The rules and their constants are ours."""

import torch
from torch import Tensor

from enhtorch.ops.numeric import smoothstep

LEAST_MEAN = 0.15  # A picture with a lower mean is nearly black, and no score is believed there.
_WHITE = 0.6  # A pixel counts as white if all its channels are above this.
_BURNT_OUT = 0.95  # Overexposure takes whites above this, where snow seldom lies.
_SNOW = (0.2, 0.7)  # Between these shares of white that is not burnt out, a picture comes to keep its mean.
_PAGE = (0.68, 0.88)  # It also does between these shares of any white.


def light_mean(images: Tensor) -> Tensor:
    """Return the mean that keeps snow or a page light. Enhancer and score take those for overexposure."""
    is_white = images.amin(1) > _WHITE
    snow = smoothstep((is_white & (images.mean(1) < _BURNT_OUT)).float().mean((1, 2)), *_SNOW)
    page = smoothstep(is_white.float().mean((1, 2)), *_PAGE)
    return snow.maximum(page) * images.mean((1, 2, 3))


def no_darker(target: Tensor, start: Tensor, least_mean: Tensor) -> Tensor:
    """Take the target back toward a brighter start, until it has this mean."""
    ours, theirs = target.mean((1, 2, 3)), start.mean((1, 2, 3))
    share = (least_mean.minimum(theirs) - ours).relu() / (theirs - ours).clamp_min(1e-6)
    return torch.lerp(target, start, share.view(-1, 1, 1, 1))
