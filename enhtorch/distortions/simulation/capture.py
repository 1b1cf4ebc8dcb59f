"""Bad conditions in front of the camera: night, uneven light, haze, water and blur."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.distortions.damage import blurred, luma, mean, saturated, tint
from enhtorch.distortions.simulation.draws import Draws
from enhtorch.ops.rounding import to_levels

_POINTS = 256  # A blur's path or disc has this many points, about one for each pixel of the widest.


def night(images: Tensor, draws: Draws) -> Tensor:
    """Simulate a short exposure: shot and read noise, spread by demosaicing, and rounded to 8 bits."""
    dark = images ** draws.uniform(1, 1.6)
    dark = dark * (draws.ratio(0.02, 0.2) / mean(dark)).clamp_max(0.6)
    field = draws.noise(3)
    field = blurred(saturated(field, draws.uniform(0.3, 1.2)), draws.uniform(0.3, 0.9))
    deviation = draws.ratio(0.5, 3) / 255 * (1 + dark * draws.ratio(3, 40)).sqrt()
    draws.note("noise")
    return to_levels(dark + deviation * field / field.std((1, 2, 3), keepdim=True)) / 255


def shot_noise(images: Tensor, draws: Draws) -> Tensor:
    """Simulate what a camera leaves once it has crushed the shadows: noise that grows with the light."""
    field = blurred(saturated(draws.noise(3), draws.uniform(0.3, 1.2)), draws.uniform(0.3, 1.1))
    lit = (luma(images) - draws.uniform(0, 0.2)).clamp_min(0) / mean(images).clamp_min(0.1)
    draws.note("noise")
    return images + draws.ratio(3, 30) / 255 * lit ** draws.uniform(0.3, 0.8) * field / field.std(
        (1, 2, 3), keepdim=True
    )


def uneven_light(images: Tensor, draws: Draws) -> Tensor:
    """Simulate backlight, or a lamp that leaves the corners dark."""
    grey = blurred(luma(images), draws.ratio(2, 12) * draws.pixel)
    lit = draws.clouds(3) * draws.uniform(0, 2) + (grey - mean(grey)) * draws.uniform(3, 14)
    return images * torch.lerp(draws.ratio(0.08, 0.5), draws.uniform(1, 1.4), lit.sigmoid())


def _depth(images: Tensor, draws: Draws) -> Tensor:
    """Guess the depth, about 1 on average: what is far is high in the picture, and pale."""
    height = torch.linspace(1, -1, draws.size[0], device=images.device, dtype=torch.float32)[:, None]
    pale = blurred(images.amin(1, keepdim=True), draws.ratio(1.5, 10) * draws.pixel)
    far = height * draws.uniform(0, 0.8) + (pale - mean(pale)) * draws.uniform(0, 2.5)
    return (far + draws.clouds(4) * draws.uniform(0, 0.25)).exp()


def haze(images: Tensor, draws: Draws, thickest: float = 1.4) -> Tensor:
    """Add haze by Koschmieder's law: I = J t + A (1 - t)."""
    transmission = (-draws.ratio(0.15, thickest) * _depth(images, draws)).exp()
    air = draws.uniform(0.65, 1) * tint(draws.uniform(0, 2 * math.pi), draws.uniform(0, 0.05))
    draws.note("veil", 1 - mean(transmission))
    return torch.lerp(air, images, transmission)


def water(images: Tensor, draws: Draws) -> Tensor:
    """Simulate water, which absorbs red first. Scattered light veils and softens what is left."""
    distance, green = draws.ratio(0.1, 1.2) * _depth(images, draws), draws.uniform()
    ones = torch.ones_like(green)
    absorption = torch.cat([draws.uniform(0.5, 2.5), 0.4 * (1 - green), 0.8 * green], 1)
    light = torch.cat([draws.uniform(0, 0.5), 0.7 + 0.3 * green, ones - 0.5 * green], 1) * draws.uniform(
        0.4, 0.9
    )
    transmission, sigma = (-distance).exp(), draws.ratio(0.3, 1.5)
    draws.note("veil", 1 - mean(transmission))
    draws.note("blur", sigma)
    draws.note("cast")
    return torch.lerp(
        light, blurred(images, sigma * draws.pixel) * (-absorption * distance).exp(), transmission
    )


def _smeared(images: Tensor, points: Tensor) -> Tensor:
    """Return the mean of each image's copies that are shifted by its (N, count, 2) `points`, in pixels."""
    reach = int(points.abs().max()) + 2
    padded = F.pad(images, (reach,) * 4, "replicate")
    height, width = padded.shape[2:]
    # A shift is a turn of each frequency's phase, and the two axes factor.
    down, across = (
        (-2j * math.pi * points[..., axis, None] * waves.to(images.device)).exp()
        for axis, waves in enumerate((torch.fft.fftfreq(height), torch.fft.rfftfreq(width)))
    )
    response = (down.mT @ across)[:, None] / points.shape[1]
    return torch.fft.irfft2(torch.fft.rfft2(padded) * response, (height, width))[
        ..., reach:-reach, reach:-reach
    ]


def shake(images: Tensor, draws: Draws) -> Tensor:
    """Simulate a camera that moves along a bent path, at a changing speed."""
    time = torch.linspace(-0.5, 0.5, _POINTS, device=images.device)
    length, angle, bend, pace = (
        values[:, 0, 0]
        for values in (
            draws.ratio(3, 26),
            draws.uniform(0, math.pi),
            draws.uniform(-3, 3),
            draws.uniform(-1.8, 1.8),
        )
    )
    steps = (
        torch.stack([(angle + bend * time).sin(), (angle + bend * time).cos()], 2)
        * (1 + pace * time)[..., None]
    )
    path = steps.cumsum(1) * (length[..., None] * draws.pixel / _POINTS)
    draws.note("blur", length / 24**0.5)  # This is the σ of a Gaussian with the same spread.
    return _smeared(images, path - path.mean(1, keepdim=True))


def defocus(images: Tensor, draws: Draws) -> Tensor:
    """Spread each point over a disc, which is sampled evenly by a sunflower spiral."""
    count, radius = torch.arange(_POINTS, device=images.device) + 0.5, draws.ratio(1.2, 8)[:, 0]
    angle = count * math.pi * (3 - 5**0.5)
    disc = torch.stack([angle.sin(), angle.cos()], 1) * (count[:, None] / _POINTS).sqrt()
    draws.note("blur", radius / 2)
    return _smeared(images, disc * radius * draws.pixel)
