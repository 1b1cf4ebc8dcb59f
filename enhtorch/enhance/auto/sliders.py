"""The sliders that the network, a scene's preset and the ascent all move. The method is ours.

A slider is relative to the photo's own tones, so one position suits many photos. A black point is a share
of the darkest pixels, for example. With every slider at 0, the photo stays as it is.
"""

import math
from typing import Literal

import torch
from torch import Tensor

from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.adjustments import TOE
from enhtorch.enhance.auto.view import FLOOR, HIGHS, LOWS, MEAN, RGB, Tones
from enhtorch.ops.constants import vector

# These weigh the quantiles that count as black and as white, so that a caption can be passed over.
ENDS = tuple(f"{end}{rank}" for end in ("low", "high") for rank in range(len(LOWS)))
# These stages are set directly, up to these values.
_STAGES = {"veil": 1.0, "shadows": 5.0, "agcwd_strength": 0.8, "lambda_e": 2.0, "lambda_s": 4.0}
# These say how much of a correction is made, from 0 to about 1. In their order, they refill red and blue
# from green, take off the darkest level and its tint, balance the means and the highs, and aim the gain.
SHARES = ("refill", "floor", "tinted_floor", "grey_world", "white_patch", "to_grey", "to_white", *_STAGES)
SHIFTS = ("warmth", "greenness", "black", "gamma", "gain")  # These go either way, from -1 to 1.
SLIDERS = (*ENDS, *SHARES, *SHIFTS)

Scene = Literal["auto", "night", "haze", "underwater", "backlit"]
_USUAL_ENDS = {"low1": 1.0, "high1": 0.5, "high2": 0.5}  # These pass over the few most extreme pixels.
_WATER_COLOUR = {"refill": 0.8, "tinted_floor": 0.3, "grey_world": 0.2, "white_patch": 1.0, "greenness": 0.25}
# The presets were chosen by PSNR on a few pairs of each scene, and for backlight by eye.
PRESETS: dict[Scene, dict[str, float]] = {
    "night": {"high0": 1.0, "grey_world": 0.4, "to_grey": 0.6, "to_white": 0.4, "gamma": -0.6},
    "haze": _USUAL_ENDS | {"floor": 0.85, "tinted_floor": 0.9, "to_white": 0.35, "veil": 0.6},
    "underwater": _USUAL_ENDS | _WATER_COLOUR | {"floor": 1.0, "to_white": 0.85, "gamma": 0.1},
    "backlit": _USUAL_ENDS | {"floor": 0.7, "shadows": 0.8},
}

_MIDDLE_GREY = 0.45  # A good photo has about this mean.
_THICKEST = 0.8  # No black point lies higher, since too few levels would be left.
_LEAST_GAIN = 0.85  # A lower gain would turn burnt-out whites grey.
_MOST_GAIN = 20  # A higher gain shows only noise.


def preset(scene: Scene, images: Tensor) -> Tensor:
    """Return a scene's sliders for each of the images, as (N, len(SLIDERS))."""
    positions = tuple(PRESETS[scene].get(name, 0.0) for name in SLIDERS)
    return vector(positions, images.device).expand(images.shape[0], -1)


def settings_for(sliders: Tensor, tones: Tones) -> pipeline.Settings:
    """Return the settings of the stages, for (N, len(SLIDERS)) positions."""
    ends, shares, shifts = sliders.split([len(ENDS), len(SHARES), len(SHIFTS)], 1)
    of_blacks, of_colours, of_gain, of_stages = shares.split([3, 2, 2, len(_STAGES)], 1)
    warmth, greenness, black_shift, gamma_shift, gain_shift = shifts.unbind(1)
    rgb, (lows, highs) = tones.quantiles[:, RGB], ends[:, None].chunk(2, 2)
    low, high = (rgb[..., : len(LOWS)] * lows).sum(2), (rgb[..., -len(HIGHS) :] * highs).sum(2)
    # Each channel's low, mean and high are followed through the stages, as (3, N, 3).
    levels = torch.stack([low, rgb[..., MEAN], high])

    refill, common, tinted = of_blacks[..., None].unbind(1)
    refills = refill * (1 - levels[1] / levels[1, :, 1:2].clamp_min(2 * FLOOR)).relu()
    levels = levels + refills * levels[..., 1:2] * (1 - levels)
    floor, top = levels[0].amin(1, keepdim=True), levels[2].amax(1, keepdim=True)
    black = (common * floor + 0.1 * black_shift[:, None] * top).clamp_max(_THICKEST)
    blacks = (black + tinted * (levels[0] - floor)).clamp_max(_THICKEST)
    levels = ((levels - blacks) / (1 - blacks)).clamp_min(0)

    tint = 0.3 * tones.has_colour[:, None] * torch.stack([warmth, greenness, -warmth], 1)
    balance, gamma = _balance(levels, of_colours, tint), (1.2 * gamma_shift).exp()
    gain = _gain(levels * balance, gamma, of_gain, gain_shift)
    # The stage `balanced` comes first, so it must leave `black` for the stage of the levels to take off.
    gains = balance * (1 - black) / (1 - blacks)
    colours = pipeline.by_channel(refill=refills, black=blacks - black / gains, gain=gains)
    stages = dict(zip(_STAGES, (of_stages.square() * vector(tuple(_STAGES.values()), gain.device)).unbind(1)))
    return {**pipeline.at_rest(gain), **colours, **stages, "black": black[:, 0], "gamma": gamma, "gain": gain}


def _balance(levels: Tensor, shares: Tensor, logarithms: Tensor) -> Tensor:
    """Return gains that even out the channels' means and highs. None is below 1, so white stays white."""
    logarithms = logarithms - ((levels[1:] + 2 * FLOOR).log() * shares.T[..., None]).sum(0)
    return (logarithms - logarithms.amin(1, keepdim=True)).exp()


def _gain(levels: Tensor, gamma: Tensor, shares: Tensor, shift: Tensor) -> Tensor:
    """Return a gain that takes the mean toward middle grey and the high toward white, by these shares."""
    found = torch.stack([levels[1].mean(1), levels[2].amax(1).clamp_max(1)], 1)
    bent = (found + TOE) ** gamma[:, None] - TOE ** gamma[:, None]
    wanted = vector((_MIDDLE_GREY, 1.0), levels.device) / (bent + 1e-3)
    logarithm = (shares * wanted.log()).sum(1) + 0.4 * shift
    return logarithm.clamp(math.log(_LEAST_GAIN), math.log(_MOST_GAIN)).exp()
