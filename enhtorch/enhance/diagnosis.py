"""What is wrong with a photo, as degrees from 0 to 1. The rules and constants are ours.

Each pair of constants says where a degree starts to rise, and where it reaches 1.
"""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from enhtorch.enhance.tones import Tones, regions_of, shade_of, slices
from enhtorch.ops import colour
from enhtorch.ops.numeric import smoothstep

Scene = Literal["auto", "night", "haze", "underwater", "backlit"]

# Severities of BIQMEPlus's faults. A person names a fault from 0.5, and good photos stay below 0.15.
_DARK, _VEILED, _CAST, _NOISY = (0.15, 0.6), (0.12, 0.45), (0.25, 0.7), (0.3, 0.6)
_POOR = (0.72, 0.5)  # Of its score, which is 0.7 and more for good photos.
_RELIEF = (0.015, 0.035)  # The steps between regions, over their mean. Rooms have 0.1, and a night sky less.
_RED_LOST = (0.14, 0.26)  # log(green / red) in the reddest quarter. 1 in 50 photos on land passes 0.2.
_BLUE_KEPT = (-0.25, -0.1)  # The mean of log(blue / red).
_SHADED_SHARE = 0.35  # Less may be a dark coat or a doorway.
_SHADED, _LIT = (0.23, 0.12), (0.45, 0.65)  # Backlight: the level of the shade, and of the lights.
_BURNT_SHARE, _PALE = (0.08, 0.22), (0.54, 0.66)  # Overexposure: the share that is burnt, and the mean.
_BURNT = (0.94, 0.98)  # The level at which a channel counts as clipped.
_EMPTY_LEVEL, _EMPTY_SHARE = (0.035, 0.02), (0.3, 0.55)  # A backdrop: black regions, and how many of them.
_EMPTY_RATIO = 0.06  # Those regions also lie below this share of the top, unlike a dark room's.
_LAMPS = (2.8, 4)  # The top over the lights. A room has about 1.5.


class Diagnosis(NamedTuple):
    """Each is (N,). `poor` says how far the ascent may act."""

    dark: Tensor
    overexposed: Tensor
    veiled: Tensor
    backlit: Tensor
    underwater: Tensor
    backdrop: Tensor
    cast: Tensor
    noisy: Tensor
    poor: Tensor


def diagnose(
    image: Tensor, tones: Tones, score: Tensor, faults: dict[str, Tensor], scene: Scene
) -> Diagnosis:
    """A named scene is taken for granted, and rules the others out."""
    relief, water = _relief(image, tones), _underwater(image)
    degrees = {
        "dark": smoothstep(faults["dark"], *_DARK) * relief,
        "overexposed": _overexposed(image),
        "veiled": smoothstep(torch.maximum(faults["haze"], faults["flat"]), *_VEILED),
        "backlit": smoothstep(shade_of(image, _SHADED_SHARE), *_SHADED) * smoothstep(tones.lights, *_LIT),
    }
    degrees = {name: degree * (1 - water) for name, degree in degrees.items()} | {"underwater": water}
    if scene != "auto":
        named = {"night": "dark", "haze": "veiled"}.get(scene, scene)
        degrees = {name: torch.full_like(score, name == named) for name in degrees}
    return Diagnosis(
        **degrees,
        backdrop=_backdrop(image, tones) * (scene != "backlit"),
        cast=smoothstep(faults["cast"], *_CAST),
        noisy=smoothstep(faults["noise"], *_NOISY),
        poor=smoothstep(score, *_POOR) * relief * (1 - degrees["underwater"]),
    )


def _relief(image: Tensor, tones: Tones) -> Tensor:
    """0 for an even sky or a black frame, in which more light would show only noise."""
    regions = regions_of(image.minimum(tones.lights[:, None, None, None]))  # Stars are no relief.
    steps = regions.diff(dim=2).abs().mean((1, 2, 3)) + regions.diff(dim=3).abs().mean((1, 2, 3))
    return smoothstep(steps / (regions.mean((1, 2, 3)) + 0.02), *_RELIEF)


def _underwater(image: Tensor) -> Tensor:
    """Water takes red from everything. Foliage does too, but it takes more of the blue."""
    red, green, blue = (image.expand(-1, 3, -1, -1) + 0.05).log().unbind(1)
    reddest = slices((green - red)[:, None] + 0.5, (0.05, 0.25))[:, 0, 0] - 0.5
    return smoothstep(reddest, *_RED_LOST) * smoothstep((blue - red).mean((1, 2)), *_BLUE_KEPT)


def _overexposed(image: Tensor) -> Tensor:
    """Colours are pale and burn out. A white backdrop does not count, so what stands before it decides."""
    shown = 1 - smoothstep(colour.darkest(image), *_BURNT) + 1e-4
    planes = torch.stack([smoothstep(colour.brightest(image), *_BURNT), image.mean(1)])
    burnt, level = (planes * shown).sum((2, 3)) / shown.sum((1, 2))
    return smoothstep(burnt, *_BURNT_SHARE) * smoothstep(level, *_PALE)


def _backdrop(image: Tensor, tones: Tones) -> Tensor:
    """Much of the photo is empty black, around something that is lit, or only its lamps are bright."""
    regions = regions_of(image)
    relative = regions * (_EMPTY_LEVEL[0] / _EMPTY_RATIO / tones.top.clamp_min(1e-3)).clamp_min(1).view(
        -1, 1, 1, 1
    )
    is_empty = smoothstep(smoothstep(relative, *_EMPTY_LEVEL).mean((1, 2, 3)), *_EMPTY_SHARE)
    return torch.maximum(is_empty, smoothstep(tones.top / (tones.lights + 0.02), *_LAMPS))
