"""A veil that varies over the picture, by the dark channel prior of He, Sun and Tang, 2011."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops import colour
from enhtorch.ops.rounding import clip

# The short side has this many patches. Nearly every clear patch of that size holds something dark.
_PATCHES = 24
VEIL_EDGE = 0.1  # A smaller step is texture, which the veil must not follow.
_LEAST_TRANSMISSION = 0.3  # Below it, there is more noise to amplify than scene.


def dark_channel(darkest: Tensor) -> Tensor:
    """Return the least of min(R, G, B) in the patch around each of (N, 1, H, W) pixels."""
    side, dark = 2 * max(1, min(int(n) for n in darkest.shape[2:]) // (2 * _PATCHES)) + 1, -darkest
    for size in ((side, 1), (1, side)):
        dark = F.max_pool2d(dark, size, 1, (size[0] // 2, size[1] // 2))
    return -dark


def airlight(image: Tensor, dark: Tensor) -> Tensor:
    """Return the (N, C, 1, 1) colour of the image where its dark channel is highest."""
    weights = dark.square().square().square() + 1e-9
    air = (image * weights).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)
    return air.clamp_min(0.3)


def unveil(image: Tensor, veil: Tensor, air: Tensor, amount: Tensor) -> Tensor:
    """Solve Koschmieder's I = J t + A (1 - t) for J, for this share of the `veil` at the image's size."""
    darkest = colour.darkest(image)[:, None]
    thickness = torch.minimum(torch.addcmul(veil[:, 1:], veil[:, :1], darkest), darkest).clamp_min(0)
    transmission = (1 - thickness * (amount.reshape(-1, 1, 1, 1) / air.amax(1, keepdim=True))).clamp_min(
        _LEAST_TRANSMISSION
    )
    return clip(air + (image - air) / transmission, 0, 1)
