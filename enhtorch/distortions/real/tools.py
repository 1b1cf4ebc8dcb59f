"""Small steps that the simulations share."""

import math

import kornia
import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops import colour

_WIDEST = 2.5  # A wider Gaussian is applied to a reduced copy.


def luma(images: Tensor) -> Tensor:
    return colour.mix(images, colour.GREY_WEIGHTS)[:, None]


def mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)


def blurred(images: Tensor, sigma: Tensor) -> Tensor:
    """One at a time, since the kernel's size follows each image's own sigma."""
    results = []
    for image, width in zip(images.split(1), sigma.flatten().tolist()):
        factor = math.ceil(width / _WIDEST)
        small = (
            F.adaptive_avg_pool2d(image, (-(-image.shape[2] // factor), -(-image.shape[3] // factor)))
            if factor > 1
            else image
        )
        size = 2 * math.ceil(3 * width / factor) + 1
        small = kornia.filters.gaussian_blur2d(small, size, (width / factor,) * 2, "replicate")
        results.append(F.interpolate(small, image.shape[2:], mode="bilinear") if factor > 1 else small)
    return torch.cat(results)


def with_luma(images: Tensor, new: Tensor, colour_power: Tensor | float = 1.0) -> Tensor:
    """Chroma grows with the gain in luma, to this power: 1 keeps the saturation, and 0 the chroma."""
    old = luma(images)
    return new + (images - old) * ((new.clamp_min(0) + 0.01) / (old + 0.01)) ** colour_power


def saturated(images: Tensor, factor: Tensor) -> Tensor:
    return torch.lerp(luma(images), images, factor)


def tint(hue: Tensor, strength: Tensor) -> Tensor:
    """Gains for R, G and B, toward a hue in radians."""
    gains = (strength * torch.cat([(hue - 2 * math.pi * k / 3).cos() for k in range(3)], 1)).exp()
    return gains / luma(gains)
