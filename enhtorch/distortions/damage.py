"""Changes to one (3, H, W) uint8 image. Training and `enhtorch distort` share them."""

import io
import math
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.ops.filters import filter_2d, gaussian
from enhtorch.ops.histogram import cumulative, histogram
from enhtorch.ops.rounding import quantise


def _bytes(levels: Tensor) -> Tensor:
    return quantise(levels).to(torch.uint8)


def _picture(image: Tensor) -> Image.Image:
    return Image.fromarray(image.permute(1, 2, 0).contiguous().numpy())


def _tensor(picture: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(picture)).permute(2, 0, 1).contiguous()


def _blurred(image: Tensor, sigma: float) -> Tensor:
    return filter_2d(image.float(), gaussian(2 * math.ceil(3 * sigma) + 1, sigma, same_size=True))


def tone(image: Tensor, curve: Callable[..., Tensor], *parameters: float) -> Tensor:
    """Pass R, G and B through a transfer curve."""
    table = _bytes(curve(torch.arange(256, dtype=torch.float64), *parameters))
    return torch.from_numpy(table.numpy()[image.numpy()])


def contrast(image: Tensor, factor: float) -> Tensor:
    """TID's change of contrast, about the mean of all values."""
    return tone(image, transfer.contrast, factor, float(image.numpy().mean()))


def expose(image: Tensor, gain: float, exponent: float) -> Tensor:
    return tone(image, lambda x: gain * transfer.gamma(x, exponent))


def equalise(image: Tensor, strength: float = 1.0) -> Tensor:
    """Move toward the histogram equalisation of all values together."""
    equalised = 255 * cumulative(histogram(image[None].float()))[0]
    return tone(image, lambda x: x + strength * (equalised - x))


def add_noise(image: Tensor, sigma: float, random: np.random.Generator, *, grey: bool = False) -> Tensor:
    noise = random.standard_normal((1 if grey else 3, *image.shape[1:]), np.float32)
    return _bytes(image + sigma * torch.from_numpy(noise))


def blur(image: Tensor, sigma: float) -> Tensor:
    return _bytes(_blurred(image, sigma))


def sharpen(image: Tensor, sigma: float, amount: float) -> Tensor:
    """An unsharp mask. A wide, strong one leaves halos."""
    return _bytes(image + amount * (image - _blurred(image, sigma)))


def saturate(image: Tensor, factor: float) -> Tensor:
    grey = image.float().mean(0)
    return _bytes(grey + factor * (image - grey))


def rotate_hue(image: Tensor, degrees: float) -> Tensor:
    """Turn each colour about the grey axis."""
    levels, angle = image.float(), math.radians(degrees)
    grey, across = levels.mean(0), (levels.roll(1, 0) - levels.roll(-1, 0)) / math.sqrt(3)
    return _bytes(grey + math.cos(angle) * (levels - grey) + math.sin(angle) * across)


def cast(image: Tensor, degrees: float, strength: float) -> Tensor:
    """A wrong white balance, toward the hue `degrees`."""
    gains = (strength * torch.deg2rad(degrees - torch.tensor([0.0, 120.0, 240.0])).cos()).exp()
    return _bytes(image * (gains / gains.mean())[:, None, None])


def band(image: Tensor, levels: int) -> Tensor:
    """Keep only this many levels in each channel."""
    return tone(image, lambda x: ((x * levels / 256).floor() + 0.5) * 256 / levels)


def jpeg(image: Tensor, quality: int) -> Tensor:
    file = io.BytesIO()
    _picture(image).save(file, "JPEG", quality=quality)
    return _tensor(Image.open(file))


def denoise(image: Tensor, sigma: float) -> Tensor:
    """Non-local means, for Gaussian noise of this deviation."""
    from skimage.restoration import denoise_nl_means

    clean = denoise_nl_means(image.float().numpy(), 5, 5, h=0.7 * sigma, sigma=sigma, channel_axis=0)
    return _bytes(torch.from_numpy(clean))


def reduce_and_enlarge(image: Tensor, factor: int) -> Tensor:
    picture, bicubic = _picture(image), Image.Resampling.BICUBIC
    small = picture.resize((max(1, picture.width // factor), max(1, picture.height // factor)), bicubic)
    return _tensor(small.resize(picture.size, bicubic))
