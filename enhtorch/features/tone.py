"""Where an image's tones lie."""

import math

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.brightness import grey_histogram, smooth_histogram
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import LEVELS, entropy, slice_means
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
_CLIPPING_WIDTH = 5.0  # Clipping fades out over about this many levels from each end.
_CENTRED = tuple(level / 255 - 0.5 for level in range(LEVELS))
_NEAR_BLACK = tuple(math.exp(-min(50, (level / _CLIPPING_WIDTH) ** 2)) for level in range(LEVELS))
_WEIGHTS = (_CENTRED, tuple(value**2 for value in _CENTRED), _NEAR_BLACK, _NEAR_BLACK[::-1])
# These are added under the square roots, so that their gradients are bounded.
_FLOORS = (1 / 255**2, 0.003, 0.003)


class ToneRange(Feature):
    """The grey histogram's shape: (N, C, H, W) to (N, 12).

    The values are seven means between quantiles, on 0..1; the mean and the deviation; the roots of the shares
    near black and near white; and the entropy of the smoothed histogram.

    Examples:
        >>> enhtorch.features.ToneRange()(torch.full((1, 3, 32, 32), 0.2))[0, 3]
        tensor(0.2000)
    """

    names = (*_SLICES, "mean", "deviation", "clipped_black", "clipped_white", "tone_entropy")

    def _measure(self, pixels: Pixels) -> Tensor:
        shares = pixels.shared(grey_histogram)
        mean, square, *clipped = (shares[:, None] * vector(_WEIGHTS, shares.device)).sum(2).unbind(1)
        powers = torch.stack([square.addcmul(mean, mean, value=-1), *clipped], 1)
        roots = (powers + vector(_FLOORS, shares.device)).sqrt()
        slices = slice_means(shares, tuple(_SLICES.values()))
        spread = entropy(pixels.shared(smooth_histogram))
        return torch.cat([slices / 255, mean[:, None] + 0.5, roots, spread[:, None]], 1)
