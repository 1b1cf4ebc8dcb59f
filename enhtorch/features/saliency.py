"""SDSP saliency (Zhang, Gu and Li, 2013), which weights BIBLE's blocks."""

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.constants import constant
from enhtorch.ops.numeric import frequencies, unit_range
from enhtorch.ops.resize import resize

_SIDE = 256
_D50 = (0.9642, 1.0, 0.8251)


@constant(maxsize=8)
def _priors(device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the band-pass filter, on half of the frequency plane, and the preference for the centre."""
    axis = frequencies(_SIDE, device)
    radius = torch.hypot(axis[:, None], axis[: _SIDE // 2 + 1])
    band = (-(radius.clamp_min(1e-9) / 0.002).log().square() / (2 * 6.2**2)).exp()
    offset = (torch.arange(_SIDE, device=device).float() - 127).square()
    return band * ((radius > 0) & (radius <= 0.5)), (-(offset[:, None] + offset) / 114**2).exp()


def sdsp(rgb: Tensor) -> Tensor:
    """Map (N, 3, H, W) images on 0..255 to (N, H, W) saliency on 0..1. Grey images get no colour prior."""
    band, centre = _priors(rgb.device)
    lightness, a, b = colour.lab(resize(rgb, _SIDE, _SIDE, "linear"), _D50)
    responses = torch.fft.irfft2(torch.fft.rfft2(torch.stack([lightness, a, b], 1)) * band)
    warmth = 1 - (-(unit_range(a, 0.01).square() + unit_range(b, 0.01).square()) / 0.25**2).exp()
    saliency = responses.square().sum(1).sqrt() * centre * warmth
    return unit_range(resize(saliency, rgb.shape[2], rgb.shape[3], "linear"), 1e-3)
