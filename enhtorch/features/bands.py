"""Detail by octave."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import OCTAVES, grey_octaves
from enhtorch.ops.pixels import Pixels

_INVISIBLE = 0.3  # Levels.


class BandStatistics(Feature):
    """The strength, sparsity and skew of six octaves of the grey image: (N, C, H, W) to (N, 18).

    With b a band of a Laplacian pyramid, these are log mean |b|, log(rms b / mean |b|) and
    mean(b |b|) / mean b². Blur takes strength from the fine octaves, noise takes their sparsity, and
    halos add strength to the middle ones.

    Examples:
        >>> enhtorch.features.BandStatistics()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 18])
    """

    names = tuple(f"{what}{k}" for what in ("strength", "sparsity", "skew") for k in range(OCTAVES))

    def _measure(self, pixels: Pixels) -> Tensor:
        sums = [
            torch.stack([size.mean((1, 2)), (band * band).mean((1, 2)), (band * size).mean((1, 2))])
            for _, band, size in pixels.shared(grey_octaves)
        ]
        magnitude, power, signed = torch.stack(sums, 2)
        strength, power = (magnitude + _INVISIBLE).log(), power + _INVISIBLE**2
        return torch.cat([strength, power.log() / 2 - strength, signed / power], 1)
