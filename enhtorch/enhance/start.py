"""Where AutoEnhance starts: one rule for each setting, with no search. BIQMEPlusLoss uses two of them.

The rules and constants are ours. Each rule acts as far as its degree in the diagnosis says.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.enhance import pipeline
from enhtorch.enhance.diagnosis import Diagnosis, Scene
from enhtorch.enhance.pipeline import CHANNELS, CURVE_AT_REST, Settings
from enhtorch.enhance.tone import TOE, white_gains
from enhtorch.enhance.tones import Tones, shade_of, slices, tones_of
from enhtorch.ops.constants import vector
from enhtorch.ops.numeric import smoothstep

_MEAN, _TOP, _SHADE = 0.44, 0.91, 0.27  # Where a good photo has its mean, its top and its shade.
_SHADE_SHARE = 0.25  # The shade is the darkest quarter of the regions.
_PALEST = 0.55  # A stretch takes the mean no higher, and overexposure is brought down to this.
# For a dim photo and for a nearly black one, where a camera's curve is steeper: the gamma, and how far the
# top may pass white, which the shoulder of `apply_levels` takes in.
_DIM, _DEEP = (0.55, 1.05), (0.38, 1.3)
_NEARLY_BLACK = (0.14, 0.06)  # The means between which the second takes over.
_MOST_GAIN, _MOST_STRETCH, _MOST_GAMMA, _MOST_LIFT = 14, 3, 1.6, 2.5  # More shows noise and bands.
_KEPT_BLACK, _THICKEST = 0.004, 0.75  # What a black point leaves of the floor, and its highest value.
_REFILL = 0.7  # Of what red and blue lack beside green. Ancuti et al., 2018, refill all of it.
_WATER_ENDS, _LEAST_RANGE = ((0.0, 0.006), (0.996, 1.0)), 0.08  # Of each channel, for its stretch.
_DARK_TINT, _CAST_TINT = 0.5, 0.8  # The shares that are taken out. The scene may have that colour.
_BACKDROP, _BACKDROP_LIFT = (0.1, 0.4), 0.5  # Its quantiles, and how far its subject is lifted: it was lit.
_COLOURLESS = 0.05  # Of the top. Below this, the colour that a lift would show is the sensor's.
_VISIBLE_NOISE = (1.5, 5)  # Levels, after it is amplified.
_AMPLIFIED = (1.1, 2)  # Slopes. Noise that is not amplified belongs to the photo.
_NAMED_VEIL, _NAMED_LIFT = 0.4, 1.2  # The least veil removed and the least lift, if the scene is named.


class Levels(NamedTuple):
    """Each is (N,)."""

    black: Tensor
    gamma: Tensor
    gain: Tensor


def start_for(image: Tensor, tones: Tones, noise: Tensor, found: Diagnosis, scene: Scene) -> Settings:
    """Each rule reads what the stages before its own have made."""
    settings = _colours(image.expand(-1, 3, -1, -1), found, scene)
    settings["colourless"] = _COLOURLESS * tones.top * torch.maximum(found.dark, found.backlit)
    balanced = tones_of(pipeline.balanced(image, settings))
    dark = found.dark * (1 - (1 - _BACKDROP_LIFT) * found.backdrop)
    palest = _MEAN if scene == "haze" else _PALEST  # Real haze adds light, which a stretch would keep.
    levels = levels_for(balanced, dark, torch.maximum(found.veiled, found.overexposed), palest)
    levels = levels._replace(gamma=levels.gamma * _gamma_down(balanced, levels.black) ** found.overexposed)
    settings |= levels._asdict()
    lift = _shadow_lift(pipeline.levelled(image, settings)).clamp_min(_NAMED_LIFT * (scene == "backlit"))
    settings["shadows"] = lift * torch.maximum(found.dark, found.backlit) * (1 - found.backdrop)
    whole_gain = levels.gain * settings["green_gain"] * (1 + settings["shadows"] / 2)
    settings["noise"] = noise_to_remove(noise, tones.mean, levels._replace(gain=whole_gain), found.noisy)
    fixed = CURVE_AT_REST | {"veil": _NAMED_VEIL * (scene == "haze")}
    return settings | {name: torch.full_like(noise, value) for name, value in fixed.items()}


def _colours(rgb: Tensor, found: Diagnosis, scene: Scene) -> Settings:
    """Under water, each channel is refilled and stretched. Elsewhere, a tint goes, and a backdrop's own."""
    water, means = found.underwater[:, None], rgb.mean((2, 3))
    refills = water * _REFILL * (1 - means / means[:, 1:2].clamp_min(0.02)).clamp_min(0)
    low, high, backdrop = slices(pipeline.refilled(rgb, refills), *_WATER_ENDS, _BACKDROP).unbind(2)
    balance = white_gains(rgb, torch.maximum(_DARK_TINT * found.dark, _CAST_TINT * found.cast))
    blacks = (found.dark * found.backdrop)[:, None] * backdrop
    if scene == "haze":  # Real haze is blue, and the darkest pixels show by how much.
        blacks = low - low.amin(1, keepdim=True)
        balance = balance / (1 - blacks).clamp_min(_LEAST_RANGE)
    rows = {
        "refill": refills,
        "black": torch.lerp(blacks, low, water),
        "gain": torch.lerp(balance, 1 / (high - low).clamp_min(_LEAST_RANGE), water),
    }
    return {f"{name}_{what}": own for what in rows for name, own in zip(CHANNELS, rows[what].unbind(1))}


def levels_for(tones: Tones, dark: Tensor, veiled: Tensor, palest: float = _PALEST) -> Levels:
    """A veil's black point and stretch, and darkness's gamma and gain."""
    black = veiled * (tones.floor - _KEPT_BLACK).clamp(0, _THICKEST)
    mean, top = ((torch.stack([tones.mean, tones.top]) - black) / (1 - black)).clamp_min(TOE)
    depth = smoothstep(mean, *_NEARLY_BLACK)[:, None]
    power, burnt = torch.lerp(vector(_DIM, mean.device), vector(_DEEP, mean.device), depth).unbind(1)
    gamma = 1 + dark * (power - 1)
    # Each gain takes the mean or the top to its place, whichever gets there first.
    for_dark = torch.minimum(_MEAN / ((mean + TOE) ** gamma - TOE**gamma), burnt / top**gamma)
    for_veil = torch.minimum(palest / mean, _TOP / top).clamp(1, _MOST_STRETCH)
    return Levels(black, gamma, for_veil ** (veiled * (1 - dark)) * for_dark.clamp(1, _MOST_GAIN) ** dark)


def _gamma_down(tones: Tones, black: Tensor) -> Tensor:
    """A power brings the mean down, and leaves what is burnt out white."""
    mean = ((tones.mean - black) / (1 - black)).clamp(0.01, 0.99)
    return (math.log(_PALEST) / mean.log()).clamp(1, _MOST_GAMMA)


def _shadow_lift(levelled: Tensor) -> Tensor:
    """What the levels left too dark."""
    return (_SHADE / shade_of(levelled, _SHADE_SHARE).clamp_min(0.01) - 1).clamp(0, _MOST_LIFT)


def noise_to_remove(sigma: Tensor, mean: Tensor, levels: Levels, noisy: Tensor | None = None) -> Tensor:
    """The share of the measured noise that would show, once these levels have amplified it."""
    slope = levels.gain * levels.gamma * (mean + 0.01) ** (levels.gamma - 1) / (1 - levels.black)
    shown = sigma * smoothstep(255 * sigma * slope, *_VISIBLE_NOISE)
    return shown if noisy is None else shown * torch.maximum(smoothstep(slope, *_AMPLIFIED), noisy)
