"""Each kind of damage. `simulation/` draws its settings at random, and `edits.py` applies it at 8 bits.

Images are float (N, 3, H, W) in [0, 1], and a setting is a number or (N, 1, 1, 1). Nothing is clipped.
"""

import io
import math

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops import colour
from enhtorch.ops.filters import Border, filter_2d, gaussian
from enhtorch.ops.histogram import cumulative, histogram
from enhtorch.ops.rounding import to_bytes, to_levels, to_unit

Setting = Tensor | float
Weights = tuple[float, float, float]
EQUAL = (1 / 3, 1 / 3, 1 / 3)  # These weights of R, G and B give their plain mean.


def luma(images: Tensor, weights: Weights = colour.GREY_WEIGHTS) -> Tensor:
    return colour.mix(images, weights)[:, None]


def mean(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3), keepdim=True)


def _each(setting: Setting, images: Tensor) -> list[float]:
    return setting.flatten().tolist() if isinstance(setting, Tensor) else [setting] * len(images)


def blurred(images: Tensor, sigma: Setting, border: Border = "edge", widest: float = 2.5) -> Tensor:
    """Blur each image alone, as the kernel's size follows σ. Beyond `widest`, a reduced copy is blurred."""
    results = []
    for image, width in zip(images.split(1), _each(sigma, images)):
        factor = max(1, math.ceil(width / widest))
        small = (
            F.adaptive_avg_pool2d(image, (-(-image.shape[2] // factor), -(-image.shape[3] // factor)))
            if factor > 1
            else image
        )
        kernel = gaussian(2 * math.ceil(3 * width / factor) + 1, width / factor, same_size=True)
        small = filter_2d(small, kernel._replace(border=border))
        results.append(F.interpolate(small, image.shape[2:], mode="bilinear") if factor > 1 else small)
    return torch.cat(results)


def sharpened(images: Tensor, amount: Setting, blur: Tensor) -> Tensor:
    """Apply an unsharp mask. A wide, strong one leaves halos."""
    return images + amount * (images - blur)


def saturated(images: Tensor, factor: Setting, weights: Weights = colour.GREY_WEIGHTS) -> Tensor:
    grey = luma(images, weights)
    return grey + factor * (images - grey)


def tint(hue: Tensor, strength: Setting, weights: Weights = colour.GREY_WEIGHTS) -> Tensor:
    """Return the gains of R, G and B that tint toward a hue in radians, and keep the brightness."""
    gains = (strength * torch.cat([(hue - 2 * math.pi * k / 3).cos() for k in range(3)], 1)).exp()
    return gains / luma(gains, weights)


def hue_turned(images: Tensor, angle: float) -> Tensor:
    """Rotate the colours about the grey axis, by an angle in radians."""
    grey, across = luma(images, EQUAL), (images.roll(1, 1) - images.roll(-1, 1)) / math.sqrt(3)
    return grey + math.cos(angle) * (images - grey) + math.sin(angle) * across


def with_luma(images: Tensor, new: Tensor, colour_power: Setting = 1.0) -> Tensor:
    """Give the images a new luma.

    The chroma grows with the gain in luma, raised to a power. A power of 1 keeps the saturation, and 0 keeps
    the chroma.
    """
    old = luma(images)
    return new + (images - old) * ((new.clamp_min(0) + 0.01) / (old + 0.01)) ** colour_power


def equalised(values: Tensor) -> Tensor:
    """Return each value's rank among all of its image's, on 0..1."""
    levels = to_levels(values)
    return cumulative(histogram(levels)).gather(1, levels.flatten(1).long()).view_as(values)


def compressed(images: Tensor, quality: Setting) -> Tensor:
    """Compress the images with Pillow's JPEG codec, on the CPU."""
    results = []
    for image, level in zip(to_bytes(images).permute(0, 2, 3, 1).cpu().numpy(), _each(quality, images)):
        file = io.BytesIO()
        Image.fromarray(image).save(file, "JPEG", quality=round(level))
        results.append(torch.from_numpy(np.array(Image.open(file))).permute(2, 0, 1))
    return to_unit(torch.stack(results).to(images.device))
