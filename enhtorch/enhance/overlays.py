"""Keeping what is not the photo, such as captions and transparent ground, from steering AutoEnhance."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.enhance.tones import slices
from enhtorch.ops import colour
from enhtorch.ops.numeric import smoothstep

_OUTLIER = (0.3, 0.6)  # An overlay lies beyond the photo's own range, by this many lengths of that range,
_INK = (0.36, 0.45)  # and this far from the middle of the scale.
_TALLEST = (0.5, 0.35)  # The share of rows that overlays touch. More is the photo, such as a town's lights.


def find_overlays(image: Tensor) -> Tensor:
    """Small things far lighter or darker than the photo, such as captions: (N, 1, H, W) in 0..1."""
    value = colour.brightest(image)[:, None]
    low, high = slices(value, (0.04, 0.06), (0.94, 0.96))[..., None, None].unbind(2)
    beyond = torch.maximum(low - value, value - high) / (high - low + 0.02)
    is_ink = smoothstep(beyond, *_OUTLIER) * smoothstep((value - 0.5).abs(), *_INK)
    hidden = F.max_pool2d(is_ink, 7, 1, 3)  # With their soft edges.
    return hidden * smoothstep(hidden.amax(3, keepdim=True).mean(2, keepdim=True), *_TALLEST)


def covered(image: Tensor, overlays: Tensor) -> Tensor:
    """Another part of the photo takes their place."""
    return torch.lerp(image, image.roll((image.shape[2] // 3, image.shape[3] // 3), (2, 3)), overlays)


def tiled_over_hidden(image: Tensor, is_shown: Tensor) -> Tensor:
    """Copies of what is shown fill the rest, so that the whole has its tones and its texture."""
    height, width = image.shape[2:]
    for halvings in range(1, max(height, width).bit_length()):
        for shift in ((height >> halvings, 0), (0, width >> halvings)):
            image = torch.where(is_shown, image, image.roll(shift, (2, 3)))
            is_shown = is_shown | is_shown.roll(shift, (2, 3))
    return image
