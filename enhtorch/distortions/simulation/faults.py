"""One fault at a time, and changes too small to be one."""

import math

import torch
from torch import Tensor

from enhtorch.distortions.damage import blurred, compressed, saturated, sharpened, tint
from enhtorch.distortions.simulation.draws import Draws


def noise(images: Tensor, draws: Draws) -> Tensor:
    """Add noise that is grey or coloured, and fine or grainy."""
    field = draws.noise(3)
    field = blurred(torch.where(draws.chance(0.4), field[:, :1], field), draws.ratio(0.2, 1.0))
    draws.note("noise")
    return images + field / field.std((1, 2, 3), keepdim=True) * draws.ratio(3, 40) / 255


def blur(images: Tensor, draws: Draws) -> Tensor:
    sigma = draws.ratio(0.6, 4)
    draws.note("blur", sigma)
    return blurred(images, sigma * draws.pixel)


def halos(images: Tensor, draws: Draws) -> Tensor:
    """Apply an unsharp mask."""
    draws.note("local")
    return sharpened(images, draws.ratio(0.7, 5), blurred(images, draws.ratio(1.5, 14) * draws.pixel))


def oversaturation(images: Tensor, draws: Draws) -> Tensor:
    factor = draws.ratio(1.6, 6)
    draws.note("saturation", factor)
    return saturated(images, factor)


def desaturation(images: Tensor, draws: Draws) -> Tensor:
    return saturated(images, draws.uniform(-0.3, 0.7).clamp_min(0))


def cast(images: Tensor, draws: Draws) -> Tensor:
    draws.note("cast")
    return images * tint(draws.uniform(0, 2 * math.pi), draws.ratio(0.12, 0.8))


def jpeg(images: Tensor, draws: Draws) -> Tensor:
    quality = draws.ratio(3, 35)
    draws.note("compression", 100 / quality)
    return compressed(images, quality)


def harmless(images: Tensor, draws: Draws) -> Tensor:
    """Vary a photo as good photos differ: in warmth, colour, sharpness, grain and compression."""
    images = saturated(images, draws.ratio(0.85, 1.2)) * tint(
        draws.uniform(0, 2 * math.pi), draws.uniform(0, 0.06)
    )
    images = sharpened(images, draws.uniform(-0.6, 0.5), blurred(images, draws.uniform(0.5, 0.9)))
    images = images + draws.noise(1) * draws.uniform(-1, 1.5).clamp_min(0) / 255
    return torch.where(draws.chance(0.5), compressed(images, draws.uniform(70, 98)), images)


def camera(images: Tensor, draws: Draws) -> Tensor:
    """Simulate what a camera adds to any photo, blurred or not: a little grain, sharpening and JPEG."""
    images = images + blurred(draws.noise(3), draws.uniform(0.3, 0.8)) * draws.uniform(0, 5) / 255
    images = sharpened(images, draws.uniform(0, 0.8), blurred(images, draws.uniform(0.6, 1.2)))
    return compressed(images, draws.uniform(60, 97))


def garbage(images: Tensor, draws: Draws) -> Tensor:
    """Make what is no photograph: a flat colour, static, clouds, a grating or tiles."""
    y, x = (torch.arange(side, device=images.device, dtype=torch.float32) for side in draws.size)
    y, pace = y[:, None], draws.ratio(0.05, 2.5) * draws.uniform(0.7, 1.3, 3)
    angle, side = draws.uniform(0, math.pi) + draws.uniform(-0.3, 0.3, 3), draws.ratio(1, 40).round()
    patterns = (
        draws.uniform(-0.3, 1.3, 3).expand_as(images),
        draws.uniform(0.3, 0.7) + draws.ratio(0.03, 5) * draws.noise(3),
        0.5 + draws.ratio(0.3, 3) * blurred(draws.noise(3), draws.ratio(0.6, 3)),
        0.5 + draws.uniform(0.2, 0.9) * (pace * (x * angle.cos() + y * angle.sin())).sin(),
        torch.where((x // side + y // side) % 2 > 0, draws.uniform(-0.3, 0.3, 3), draws.uniform(0.7, 1.3, 3)),
    )
    style = draws.uniform(0, len(patterns)).long().expand_as(images)
    pattern = torch.stack(patterns).gather(0, style[None])[0]
    draws.note("garbage")
    return torch.where(draws.chance(0.5), pattern[:, :1], pattern)
