"""`damage.py` and tone curves on one (3, H, W) uint8 image, for `enhtorch distort` and BIQME's samples."""

import math
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.distortions import damage, transfer
from enhtorch.ops.rounding import quantise, to_bytes, to_unit


def _edited(image: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a change that gives the same result on any scale of values."""
    return quantise(change(image[None].float())[0]).to(torch.uint8)


def _blurred(images: Tensor, sigma: float) -> Tensor:
    return damage.blurred(images, sigma, "mirror", widest=math.inf)


def tone(image: Tensor, curve: Callable[..., Tensor], *parameters: float) -> Tensor:
    """Pass R, G and B through a transfer curve."""
    table = quantise(curve(torch.arange(256, dtype=torch.float64), *parameters)).to(torch.uint8)
    return torch.from_numpy(table.numpy()[image.numpy()])


def contrast(image: Tensor, factor: float) -> Tensor:
    """Change the contrast about the mean of all values, as TID does."""
    return tone(image, transfer.contrast, factor, float(image.numpy().mean()))


def expose(image: Tensor, gain: float, exponent: float) -> Tensor:
    return tone(image, lambda x: gain * transfer.gamma(x, exponent))


def band(image: Tensor, levels: int) -> Tensor:
    """Keep only this many levels in each channel."""
    return tone(image, lambda x: ((x * levels / 256).floor() + 0.5) * 256 / levels)


def equalise(image: Tensor, strength: float = 1.0) -> Tensor:
    return _edited(image, lambda x: x.lerp(255 * damage.equalised(x / 255), strength))


def add_noise(image: Tensor, sigma: float, random: np.random.Generator, *, grey: bool = False) -> Tensor:
    noise = random.standard_normal((1 if grey else 3, *image.shape[1:]), np.float32)
    return _edited(image, lambda x: x + sigma * torch.from_numpy(noise))


def blur(image: Tensor, sigma: float) -> Tensor:
    return _edited(image, lambda x: _blurred(x, sigma))


def sharpen(image: Tensor, sigma: float, amount: float) -> Tensor:
    return _edited(image, lambda x: damage.sharpened(x, amount, _blurred(x, sigma)))


def saturate(image: Tensor, factor: float) -> Tensor:
    return _edited(image, lambda x: damage.saturated(x, factor, damage.EQUAL))


def rotate_hue(image: Tensor, degrees: float) -> Tensor:
    return _edited(image, lambda x: damage.hue_turned(x, math.radians(degrees)))


def cast(image: Tensor, degrees: float, strength: float) -> Tensor:
    return _edited(
        image,
        lambda x: x * damage.tint(x.new_full((1, 1, 1, 1), math.radians(degrees)), strength, damage.EQUAL),
    )


def jpeg(image: Tensor, quality: int) -> Tensor:
    return to_bytes(damage.compressed(to_unit(image[None]), quality))[0]


def denoise(image: Tensor, sigma: float) -> Tensor:
    """Apply non-local means, set for Gaussian noise of this standard deviation."""
    from skimage.restoration import denoise_nl_means

    clean = denoise_nl_means(image.float().numpy(), 5, 5, h=0.7 * sigma, sigma=sigma, channel_axis=0)
    return quantise(torch.from_numpy(clean)).to(torch.uint8)


def reduce_and_enlarge(image: Tensor, factor: int) -> Tensor:
    picture, bicubic = Image.fromarray(image.permute(1, 2, 0).numpy()), Image.Resampling.BICUBIC
    small = picture.resize((max(1, picture.width // factor), max(1, picture.height // factor)), bicubic)
    return torch.from_numpy(np.array(small.resize(picture.size, bicubic))).permute(2, 0, 1).contiguous()
