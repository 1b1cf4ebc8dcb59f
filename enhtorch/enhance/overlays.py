"""Keeping what is not the photo, such as captions and transparent ground, from steering AutoEnhance."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.enhance.tones import slices
from enhtorch.ops import colour
from enhtorch.ops.numeric import smoothstep

_OUTLIER = (0.7, 1.5)  # An overlay lies beyond the photo's own range, by this many lengths of that range,
_INK = (0.3, 0.42)  # and this far from the middle of the scale.


def without_overlays(image: Tensor) -> Tensor:
    """Small things far lighter or darker than the photo, such as captions, give way to another part of it."""
    value = colour.brightest(image)[:, None]
    low, high = slices(value, (0.04, 0.06), (0.94, 0.96))[..., None, None].unbind(2)
    beyond = torch.maximum(low - value, value - high) / (high - low + 0.02)
    is_ink = smoothstep(beyond, *_OUTLIER) * smoothstep((value - 0.5).abs(), *_INK)
    hidden = F.max_pool2d(is_ink, 7, 1, 3)  # With their soft edges.
    return torch.lerp(image, image.roll((image.shape[2] // 3, image.shape[3] // 3), (2, 3)), hidden)


def tiled_over_hidden(image: Tensor, is_shown: Tensor) -> Tensor:
    """Copies of what is shown fill the rest, so that the whole has its tones and its texture."""
    height, width = image.shape[2:]
    for halvings in range(1, max(height, width).bit_length()):
        for shift in ((height >> halvings, 0), (0, width >> halvings)):
            image = torch.where(is_shown, image, image.roll(shift, (2, 3)))
            is_shown = is_shown | is_shown.roll(shift, (2, 3))
    return image
