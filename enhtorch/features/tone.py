"""Where an image's tones lie."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.brightness import grey_histogram
from enhtorch.ops.histogram import LEVELS, entropy, slice_means, smoothed
from enhtorch.ops.pixels import Pixels

_SLICES = {
    "blacks": (0.0, 0.02),
    "shadows": (0.02, 0.15),
    "darks": (0.15, 0.4),
    "midtones": (0.4, 0.6),
    "lights": (0.6, 0.85),
    "highlights": (0.85, 0.98),
    "whites": (0.98, 1.0),
}
_CLIPPING_WIDTH = 5.0


class ToneRange(Feature):
    """The grey histogram's shape: (N, C, H, W) to (N, 12).

    Seven means between quantiles, on 0..1; the mean and the deviation; the roots of the shares near
    black and near white; and the entropy of the smoothed histogram.

    Examples:
        >>> enhtorch.features.ToneRange()(torch.full((1, 3, 32, 32), 0.2))[0, 3]
        tensor(0.2000)
    """

    names = (*_SLICES, "mean", "deviation", "clipped_black", "clipped_white", "tone_entropy")

    def _measure(self, pixels: Pixels) -> Tensor:
        shares = pixels.shared(grey_histogram)
        level = torch.arange(LEVELS, device=shares.device, dtype=torch.float32)
        mean = (shares * level).sum(1)
        deviation = ((shares * (level - mean[:, None]).square()).sum(1) + 1).sqrt()
        near_black = (-(level / _CLIPPING_WIDTH).square()).exp()
        clipped = [((shares * near).sum(1) + 0.003).sqrt() for near in (near_black, near_black.flip(0))]
        others = torch.stack([mean / 255, deviation / 255, *clipped, entropy(smoothed(shares))], 1)
        return torch.cat([slice_means(shares, tuple(_SLICES.values())) / 255, others], 1)
