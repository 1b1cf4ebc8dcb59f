"""The log-Gabor bank of Kovesi's phase congruency, and the constants of his measure."""

import math

import torch
from torch import Tensor

from enhtorch.ops.constants import constant
from enhtorch.ops.numeric import frequencies

SCALES = 4
ANGLES = tuple(math.pi * step / 6 for step in range(6))
EPSILON = 1e-4
_SPREAD_CUTOFF = 0.5  # Kovesi's default: a narrower spread of frequencies is penalised.
_SPREAD_GAIN = 10.0  # Kovesi's default for how sharply that penalty sets in.
# Kovesi's weight is sigmoid(gain · ((Σ A / max A - 1) / (scales - 1) - cutoff)). These multiply it out.
SPREAD_SLOPE = _SPREAD_GAIN / (SCALES - 1)
SPREAD_OFFSET = SPREAD_SLOPE + _SPREAD_GAIN * _SPREAD_CUTOFF
_MIN_WAVELENGTH = 3  # Kovesi's default for the finest filter, in pixels.
_SCALE_RATIO = 2.1  # Kovesi's default for the ratio between successive wavelengths.
_BANDWIDTH = 0.55  # Kovesi's default for a filter's deviation over its centre frequency.

# Noise amplitudes follow Rayleigh's law: this turns their median at the finest scale into their
# mean plus two deviations, summed over the scales.
NOISE_PER_MEDIAN = (
    sum(_SCALE_RATIO**-scale for scale in range(SCALES))
    * (math.sqrt(math.pi / 2) + 2 * math.sqrt(2 - math.pi / 2))
    / math.sqrt(math.log(4))
)


def build_filter_bank(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the (4, H, W) radial and (6, H, W) angular parts. A filter is the product of one of each."""
    u, v = frequencies(width, device), frequencies(height, device)[:, None]
    radius = (u * u + v * v).sqrt()
    log_radius = radius.clamp_min(1e-9).log()
    lowpass = (radius > 0) / (1 + (30 * (log_radius - math.log(0.45))).clamp_min(-30).exp())
    wavelengths = _MIN_WAVELENGTH * _SCALE_RATIO ** torch.arange(SCALES, device=device).float()
    exponent = (log_radius + wavelengths.log()[:, None, None]).square_() / (2 * math.log(_BANDWIDTH) ** 2)
    radial = exponent.clamp_max_(40).neg_().exp_().mul_(lowpass)

    # cos 3δ = 4 cos³ δ - 3 cos δ needs no angles; the window ends at δ = 60°, where cos δ = 1/2.
    angles = torch.arange(len(ANGLES), device=device).float()[:, None, None] * ANGLES[1]
    cosine = (u * angles.cos() - v * angles.sin()).div_(radius.clamp_min(1e-9)).clamp_min_(0.5)
    return radial, (cosine * cosine).mul_(2).sub_(1.5).mul_(cosine).add_(0.5)


filter_bank = constant(maxsize=16)(build_filter_bank)
