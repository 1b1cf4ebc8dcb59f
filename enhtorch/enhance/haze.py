"""A veil that varies over the picture, by the dark channel prior of He, Sun and Tang, 2011."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.enhance.adjustments import guided_map
from enhtorch.ops import colour
from enhtorch.ops.rounding import clip

# The short side has this many patches. Nearly every clear patch of that size holds something dark.
_PATCHES = 24
_EDGE = 0.1  # A smaller step is texture, which the veil must not follow.
_LEAST_TRANSMISSION = 0.3  # Below it, there is more noise to amplify than scene.


def veil_map(image: Tensor) -> tuple[Tensor, Tensor]:
    """Return the dark channel's `guided_map`, and the air's (N, C, 1, 1) colour where it is highest."""
    darkest, side = colour.darkest(image), 2 * (min(int(n) for n in image.shape[2:]) // (2 * _PATCHES)) + 1
    dark = -darkest[:, None]
    for size in ((side, 1), (1, side)):
        dark = F.max_pool2d(dark, size, 1, (size[0] // 2, size[1] // 2))
    weights = dark.square().square().square() + 1e-9
    air = (image * weights).sum((2, 3), keepdim=True) / weights.sum((2, 3), keepdim=True)
    return guided_map(darkest, -dark[:, 0], _EDGE), air.clamp_min(0.3)


def unveil(image: Tensor, veil: Tensor, air: Tensor, amount: Tensor) -> Tensor:
    """Solve Koschmieder's I = J t + A (1 - t) for J, for this share of the `veil` at the image's size."""
    darkest = colour.darkest(image)[:, None]
    thickness = torch.minimum(torch.addcmul(veil[:, 1:], veil[:, :1], darkest), darkest).clamp_min(0)
    transmission = (1 - thickness * (amount.reshape(-1, 1, 1, 1) / air.amax(1, keepdim=True))).clamp_min(
        _LEAST_TRANSMISSION
    )
    return clip(air + (image - air) / transmission, 0, 1)
