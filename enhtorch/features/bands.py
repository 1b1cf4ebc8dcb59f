"""Statistics of the detail in each octave of a Laplacian pyramid."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import OCTAVES, grey_octaves
from enhtorch.ops.constants import constant, vector
from enhtorch.ops.pixels import Pixels

_INVISIBLE = 0.3  # Detail below this many levels cannot be seen.
_FLOORS = ((_INVISIBLE,), (_INVISIBLE**2,), (0.0,))
_RUN = 1024


@constant(maxsize=64)
def _shares(lengths: tuple[int, ...], device: torch.device) -> Tensor:
    """Return the weight of each run's sum in each octave's mean: (OCTAVES, runs)."""
    owners = [k for k, length in enumerate(lengths) for _ in range(-(-length // _RUN))]
    return vector(
        tuple(tuple((k == owner) / length for owner in owners) for k, length in enumerate(lengths)), device
    )


class BandStatistics(Feature):
    """The strength, sparsity and skew of six octaves of the grey image: (N, C, H, W) to (N, 18).

    For each band b of a Laplacian pyramid, these are log mean |b|, log(rms b / mean |b|) and
    mean(b |b|) / mean b². Blur takes strength from the fine octaves, noise takes their sparsity, and
    halos add strength to the middle ones.

    Examples:
        >>> enhtorch.features.BandStatistics()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 18])
    """

    names = tuple(f"{what}{k}" for what in ("strength", "sparsity", "skew") for k in range(OCTAVES))

    def _measure(self, pixels: Pixels) -> Tensor:
        bands = [octave.band.flatten(1) for octave in pixels.shared(grey_octaves)]
        lengths = tuple(int(band.shape[1]) for band in bands)
        # All octaves go into one tensor of whole runs, so that one launch serves them all.
        zeros = vector(0.0, pixels.grey.device).expand(bands[0].shape[0], _RUN)
        parts = [part for band, length in zip(bands, lengths) for part in (band, zeros[:, : -length % _RUN])]
        runs = torch.cat(parts, 1).unflatten(1, (-1, _RUN))
        size = runs.abs()
        sums = torch.stack([size.sum(2), runs.square().sum(2), (runs * size).sum(2)], 1)
        means = (sums[:, :, None] * _shares(lengths, runs.device)).sum(3)
        magnitude, power, signed = (means + vector(_FLOORS, runs.device)).unbind(1)
        strength = magnitude.log()
        return torch.cat([strength, power.sqrt().log() - strength, signed / power], 1)
