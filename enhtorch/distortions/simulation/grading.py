"""Errors of exposure, tone and colour, which take a finished photo away from its look."""

import math

import torch
from torch import Tensor

from enhtorch.distortions.damage import EQUAL, luma, mean, saturated, tint
from enhtorch.distortions.simulation.draws import Draws

_DISPLAY_GAMMA = 2.2  # It stands for sRGB's curve.
_PLANCK = 14388  # This is the second radiation constant, in micrometres times kelvins.
_WAVELENGTHS = (0.61, 0.55, 0.465)  # A camera's red, green and blue peak near these, in micrometres.


def exposed(images: Tensor, stops: Tensor, shoulder: Tensor) -> Tensor:
    """Change the exposure in linear light, under a camera's curve `x (1 + s) / (1 + s x)`.

    With a `shoulder` s of 0, highlights clip at once. A larger one rolls them off.
    """
    shown = images**_DISPLAY_GAMMA
    light = 2**stops * shown / (1 + shoulder * (1 - shown))
    return (light * (1 + shoulder) / (1 + shoulder * light)).clamp(0, 1) ** (1 / _DISPLAY_GAMMA)


def s_curved(images: Tensor, amount: Tensor) -> Tensor:
    """Add contrast to the midtones, or take it away, while black and white stay. `amount` is in -1..1."""
    return images + amount * images * (1 - images) * (2 * images - 1)


def exposure(images: Tensor, draws: Draws, low: float = -2.6, high: float = 2.6) -> Tensor:
    """Expose the photo wrongly, by a number of stops between `low` and `high`."""
    return exposed(images, draws.uniform(low, high), draws.ratio(0.3, 8) - 0.3)


def gamma(images: Tensor, draws: Draws, most: float = 2.2) -> Tensor:
    return images ** draws.ratio(1 / most, most)


def contrast(images: Tensor, draws: Draws, strength: float = 1.0) -> Tensor:
    """Apply an S-shaped curve or its inverse, and sometimes stretch the tones about their mean too."""
    amount = strength * draws.uniform(-1, 1)
    stretch = (0.6 * amount * draws.uniform(-0.5, 1).clamp_min(0)).exp()
    return torch.lerp(mean(images), s_curved(images, amount), stretch)


def levels(images: Tensor, draws: Draws, strength: float = 1.0) -> Tensor:
    """Move black and white, so that the photo fades or clips."""
    black, white = strength * draws.uniform(-0.15, 0.25), 1 + strength * draws.uniform(-0.35, 0.25)
    return black + (white - black) * images


def saturation(images: Tensor, draws: Draws, most: float = 2.8) -> Tensor:
    return saturated(images, draws.ratio(1 / most, most))


def cast(images: Tensor, draws: Draws, most: float = 0.4) -> Tensor:
    """Set a wrong white balance. Half of the time it is too warm or too cold, as daylight and lamps are."""
    any_hue = draws.uniform(0, 2 * math.pi)
    warm_or_cold = math.pi / 6 + math.pi * draws.chance(0.5) + draws.uniform(-0.3, 0.3)
    return images * tint(torch.where(draws.chance(0.5), any_hue, warm_or_cold), draws.uniform(0, most))


def relit(images: Tensor, mireds: Tensor, green: Tensor) -> Tensor:
    """Light the scene by a black body of another temperature, in linear light and at the same brightness.

    Args:
        mireds: the change of a million over the temperature in kelvins. From daylight, a tungsten lamp is
            about +150 and open shade about -50. The colour follows from Wien's approximation.
        green: the logarithm of a further gain of green, as a fluorescent tube has.
    """
    red, middle, blue = (-_PLANCK * 1e-6 * mireds / wavelength for wavelength in _WAVELENGTHS)
    light = torch.cat([red, middle + green, blue], 1).softmax(1)
    return (images**_DISPLAY_GAMMA * light / luma(light)).clamp(0, 1) ** (1 / _DISPLAY_GAMMA)


def _chroma_axis(angle: Tensor) -> Tensor:
    """Return the unit vector in RGB that points from grey toward this hue: (N, 3, 1, 1)."""
    return torch.cat([(angle - 2 * math.pi * k / 3).cos() for k in range(3)], 1) * math.sqrt(2 / 3)


def turned_hue(images: Tensor, draws: Draws) -> Tensor:
    """Turn every hue by one angle, which is more often small than large."""
    angle = draws.ratio(0.1, 2.0) * torch.where(draws.chance(0.5), 1, -1)
    grey, across = luma(images, EQUAL), (images.roll(1, 1) - images.roll(-1, 1)) / math.sqrt(3)
    return grey + angle.cos() * (images - grey) + angle.sin() * across


def pressed_hue(images: Tensor, draws: Draws) -> Tensor:
    """Press all hues toward one axis. Half of the time that is orange and teal, which hides a cast best."""
    hue = torch.where(draws.chance(0.5), draws.uniform(0, math.pi), draws.uniform(0.2, 0.9))
    grey, axis = luma(images, EQUAL), _chroma_axis(hue)
    pressed = grey + axis * ((images - grey) * axis).sum(1, keepdim=True) * draws.uniform(0.9, 1.6)
    return torch.lerp(images, pressed, draws.uniform(0.4, 1))


def split_hue(images: Tensor, draws: Draws) -> Tensor:
    """Give the shadows one tint and the lights another."""
    grey = luma(images)
    shadows, lights = (_chroma_axis(draws.uniform(0, 2 * math.pi)) * draws.uniform(0, 0.2) for _ in range(2))
    return images + torch.lerp(shadows, lights, grey) * (4 * grey * (1 - grey)).clamp_min(0).sqrt()


def local_curves(images: Tensor, draws: Draws) -> Tensor:
    """Bend each channel by an amount that varies over the picture, as a badly trained network does."""
    cells = 6
    amount = draws.clouds(cells) * draws.uniform(0, 0.6) + draws.clouds(cells, 3) * draws.uniform(0, 0.3)
    return images + amount.tanh() * images * (1 - images)


def rough_repair(images: Tensor, draws: Draws) -> Tensor:
    """Expose the photo wrongly, and bring its mean about back with a gain and a gamma, as a filter would.

    Without such samples, a score takes the traces of a repair for the fault itself.
    """
    spoilt = exposure(images, draws)
    wanted, found = (mean(x).clamp(0.02, 0.95) for x in (mean(images) * draws.ratio(0.75, 1.33), spoilt))
    bent = spoilt ** ((wanted.log() / found.log()) ** draws.uniform(-0.2, 1.2))
    return bent * wanted / mean(bent).clamp_min(0.01)
