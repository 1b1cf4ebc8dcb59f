"""Sorting photos by what AutoEnhance's network can learn from each. All constants are ours."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.enhance.auto.view import FLOOR
from enhtorch.ops.rounding import to_unit

EXPOSED = (0.28, 0.53)  # A wrong exposure is simulated on photos with such a mean.
_MIDDLING = (0.36, 0.5)  # Damage that hides what a photo's mean was aims at this narrower range.
_CLEAR = (0.32, 0.56)  # Haze is simulated on photos with such a mean. A landscape's sky raises it.
DARKEST = 0.3  # Darker photos would teach it to accept underexposure, so they serve only as night scenes.
_CLEARLY_EXPOSED = (0.38, 0.56)  # A darker photo is good only if it has white, and a brighter one black.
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
_BRIGHT_SHARE = 0.2  # The colour of the light is read from this share of the pixels, the brightest.
_WHITE_LIGHT = 0.2  # Under white light, the logarithms of their red and their blue differ by less than this.
_WARM = 0.3  # In a sunset's sky, or in a subject that is warm by nature, they differ by more than this.
_WARM_TOP = 1.25  # Such a photo's upper half must be this many times as bright as its lower half.
_SUNLIT = 0.72  # Skin or sand in the sun has more red than this.
_SUNLIT_BLUE = (0.5, 0.85)  # Its blue is such a share of its red, and its green lies between the two.
_SUNLIT_SHARE = 0.12  # A sunlit portrait has at least this share of such pixels.
_LEAF_GREEN = (1.05, 1.3)  # A leaf has at least so many times more green than red, and than blue.
_FOLIAGE_SHARE = 0.45  # A photo of grass or foliage has at least this share of such pixels.
_BURNT = 0.98  # A pixel whose darkest channel is above this is burnt out.
_BURNT_SHARE = 0.03  # A bright photo with fewer burnt-out pixels than this is bright by nature, as snow is.
_HIGH_KEY = (0.62, 0.8)  # Such a photo has a mean in this range.


class Traits(NamedTuple):
    mean: float
    has_black: bool
    has_white: bool
    is_night_scene: bool
    is_backlit: bool
    has_white_light: bool
    is_warm: bool
    is_sunlit: bool
    is_foliage: bool
    is_burnt_out: bool


def traits_of(photo: Tensor) -> Traits:
    """Judge a (3, H, W) photo."""
    photo = to_unit(photo)
    mean, value = float(photo.mean()), photo.amax(0)
    whites = _share(value > _WHITE)
    values, greys = F.adaptive_avg_pool2d(torch.stack([value, photo.mean(0)]), _REGIONS)
    shade, sky = _share(values[_REGIONS // 3 :] < _SHADE), _share(greys[: _REGIONS // 2] > _SKY)
    is_dark = mean < _NIGHT_MEAN and float(value.median()) < _NIGHT_MEDIAN
    upper, lower = photo.chunk(2, 1)
    red, green, blue = photo
    is_skin = (red > green) & (green > blue) & (blue > _SUNLIT_BLUE[0] * red) & (blue < _SUNLIT_BLUE[1] * red)
    is_leaf = (green > _LEAF_GREEN[0] * red) & (green > _LEAF_GREEN[1] * blue)
    return Traits(
        mean,
        has_black=_share(photo.amin(0) < _BLACK) > _END_SHARE,
        has_white=whites > _END_SHARE,
        is_night_scene=is_dark and _LAMP_SHARES[0] < whites < _LAMP_SHARES[1],
        is_backlit=shade > _LEAST_SHADE and sky > _LEAST_SKY and shade + sky / 2 > _BACKLIGHT,
        has_white_light=abs(_warmth_of_light(photo)) < _WHITE_LIGHT,
        is_warm=_warmth_of_light(upper) > _WARM and bool(upper.mean() > _WARM_TOP * lower.mean()),
        is_sunlit=_share(is_skin & (red > _SUNLIT)) > _SUNLIT_SHARE,
        is_foliage=_share(is_leaf) > _FOLIAGE_SHARE,
        is_burnt_out=_share(photo.amin(0) > _BURNT) > _BURNT_SHARE,
    )


def _warmth_of_light(photo: Tensor) -> float:
    """Return the logarithm of red over blue, in the brightest pixels."""
    pixels = photo.flatten(1)
    brightest = pixels.mean(0).topk(max(1, int(_BRIGHT_SHARE * pixels.shape[1]))).indices
    red, _, blue = (pixels[:, brightest].mean(1) + FLOOR).log()
    return float(red - blue)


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
        darkest = DARKEST if traits.has_white else _CLEARLY_EXPOSED[0]
        joins["good"] = has_mean((darkest, 1 if traits.has_black else _CLEARLY_EXPOSED[1]))
        joins["middling"] = has_mean(_MIDDLING)
        joins["finished"] = has_mean(EXPOSED) and has_full_range
        joins["night_scenes"] = traits.is_night_scene
        joins["white_light"] = joins["good"] and traits.has_white_light
        joins["warm"] = has_mean((_NIGHT_MEDIAN, 1)) and traits.is_warm and traits.has_white
        joins["sunlit"] = joins["good"] and traits.is_sunlit and traits.has_black and not traits.is_burnt_out
        joins["foliage"] = has_mean((_NIGHT_MEDIAN, 1)) and traits.is_foliage
        is_high_key = _HIGH_KEY[0] < traits.mean < _HIGH_KEY[1]
        joins["high_key"] = is_good and is_high_key and traits.has_black and not traits.is_burnt_out
    return [name for name, does in joins.items() if does]
