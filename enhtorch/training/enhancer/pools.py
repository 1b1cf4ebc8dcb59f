"""Sorting photos by what AutoEnhance's network can learn from each. All constants are ours."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.rounding import to_unit

EXPOSED = (0.28, 0.53)  # A wrong exposure is simulated on photos with such a mean.
_MIDDLING = (0.36, 0.5)  # A nearly black shot hides what its mean was, so it aims at this narrower range.
_CLEAR = (0.32, 0.56)  # Haze is simulated on photos with such a mean. A landscape's sky raises it.
DARKEST = 0.3  # Darker photos would teach it to accept underexposure, so they serve only as night scenes.
_END_SHARE = 0.01  # This share of the pixels decides whether a photo reaches black, or white.
_BLACK = 0.06  # A photo whose darkest pixels are above this is faded or veiled.
_WHITE = 0.85  # A photo whose brightest pixels are below this is dull. Lamps are brighter too.
_NIGHT_MEAN = 0.27  # A night scene has a lower mean than this.
_NIGHT_MEDIAN = 0.2  # Half of it is darker than this. A room that is merely dim is not.
_LAMP_SHARES = (0.003, 0.08)  # Its lamps cover such a share. More is a sky or a window.
_REGIONS = 24  # Backlight is judged on a grid of this side.
_SHADE = 0.22  # A region below this level is in shade.
_SKY = 0.55  # A region above this level may be a sky or a window.
_LEAST_SHADE = 0.25  # Against the light, at least this share of the lower two thirds is in shade.
_LEAST_SKY = 0.2  # Against the light, at least this share of the upper half is that bright.
_BACKLIGHT = 0.52  # The shade and half the sky add up to this. With less, a lift only makes a photo flat.


class Traits(NamedTuple):
    mean: float
    has_black: bool
    has_white: bool
    is_night_scene: bool
    is_backlit: bool


def traits_of(photo: Tensor) -> Traits:
    """Judge a (3, H, W) photo."""
    photo = to_unit(photo)
    mean, value = float(photo.mean()), photo.amax(0)
    whites = _share(value > _WHITE)
    values, greys = F.adaptive_avg_pool2d(torch.stack([value, photo.mean(0)]), _REGIONS)
    shade, sky = _share(values[_REGIONS // 3 :] < _SHADE), _share(greys[: _REGIONS // 2] > _SKY)
    is_dark = mean < _NIGHT_MEAN and float(value.median()) < _NIGHT_MEDIAN
    return Traits(
        mean,
        has_black=_share(photo.amin(0) < _BLACK) > _END_SHARE,
        has_white=whites > _END_SHARE,
        is_night_scene=is_dark and _LAMP_SHARES[0] < whites < _LAMP_SHARES[1],
        is_backlit=shade > _LEAST_SHADE and sky > _LEAST_SKY and shade + sky / 2 > _BACKLIGHT,
    )


def _share(mask: Tensor) -> float:
    return float(mask.float().mean())


def pools_of(traits: Traits, is_good: bool, brightest: float) -> list[str]:
    """Name the pools that a photo joins. One that is not known to be good serves only as a dark scene."""

    def has_mean(bounds: tuple[float, float]) -> bool:
        return is_good and bounds[0] <= traits.mean <= min(bounds[1], brightest)

    has_full_range = traits.has_black and traits.has_white
    joins = {"clear": has_mean(_CLEAR) and has_full_range}
    if traits.is_backlit:  # Even a well-rated one is lifted, or the network would get two answers for it.
        joins["backlit"] = traits.has_black
    else:
        joins["good"] = has_mean((DARKEST, 1))
        joins["middling"] = has_mean(_MIDDLING)
        joins["finished"] = has_mean(EXPOSED) and has_full_range
        joins["night_scenes"] = traits.is_night_scene
    return [name for name, does in joins.items() if does]
