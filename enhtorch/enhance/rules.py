"""The rules for a scene that the user names, and for noise. BIQMEPlusLoss uses two. All are ours."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from enhtorch.enhance import pipeline
from enhtorch.enhance.adjustments import TOE, white_gains
from enhtorch.enhance.pipeline import Settings, by_channel
from enhtorch.enhance.quantiles import Tones, slices, tones_of
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.resize import pool

Scene = Literal["auto", "night", "haze", "underwater", "backlit"]

_MEAN = 0.44  # A good photo has about this mean.
_TOP = 0.91  # A good photo has its brightest pixels about here.
_SHADE = 0.27  # A good photo has the darkest quarter of its regions about here.
_PALEST = 0.55  # A stretch takes the mean no higher.
_DIM = (0.55, 1.05)  # The gamma for a dim photo, and how far its top may pass white, into the shoulder.
_DEEP = (0.38, 1.3)  # The same for a nearly black photo, where a camera's curve is steeper.
_NEARLY_BLACK = (0.14, 0.06)  # Between these means, _DEEP takes over from _DIM.
_MOST_GAIN = 14  # More shows noise and bands.
_MOST_STRETCH = 3  # More shows bands in a veiled photo.
_MOST_LIFT = 2.5  # More makes shadows look flat.
_KEPT_BLACK = 0.004  # A black point leaves this much of the darkest pixels, so that they do not clip.
_THICKEST = 0.75  # No black point lies higher.
_REFILL = 0.7  # The share of the missing red and blue that is refilled. Ancuti et al., 2018, refill all.
_ENDS = ((0.0, 0.006), (0.996, 1.0))  # A stretch takes these quantiles of a channel to black and white.
_LEAST_RANGE = 0.08  # A channel that spans less holds more noise than scene.
_NIGHT_TINT = 0.5  # The share of a night scene's tint that is taken out. The rest may be the lamps' own.
_NAMED_VEIL = 0.4  # The share of an uneven veil that is removed in haze.
_BACKLIT_LIFT = 1.2  # A backlit subject is lifted by at least this.
_COLOURLESS = 0.05  # Below this share of the top, the colour that a lift would show is the sensor's.
_VISIBLE_NOISE = (1.5, 5)  # Between these levels, amplified noise comes to show.
_AMPLIFIED = (1.1, 2)  # Between these slopes, noise stops being the photo's own grain and becomes ours.
_STRONG_NOISE = (7, 11)  # Between these levels, noise is removed even if it is not amplified.


class Levels(NamedTuple):
    """The (N,) arguments of `adjustments.apply_levels`."""

    black: Tensor
    gamma: Tensor
    gain: Tensor


def settings_for_scene(view: Tensor, scene: Scene) -> Settings:
    """Return the settings for (N, 3, H, W) views that are known to show this scene."""
    settings = pipeline.at_rest(view)
    one, zero = settings["gain"], settings["black"]
    if scene == "underwater":
        means = view.mean((2, 3))
        refills = _REFILL * (1 - means / means[:, 1:2].clamp_min(0.02)).clamp_min(0)
        low, high = slices(pipeline.refilled(view, refills), *_ENDS).unbind(2)
        return settings | by_channel(refill=refills, black=low, gain=1 / (high - low).clamp_min(_LEAST_RANGE))
    if scene == "haze":
        low = slices(view, _ENDS[0])[..., 0]
        blacks = low - low.amin(
            1, keepdim=True
        )  # Real haze is blue, and the darkest pixels show by how much.
        settings |= by_channel(black=blacks, gain=1 / (1 - blacks).clamp_min(_LEAST_RANGE))
        levels = levels_for(tones_of(pipeline.balanced(view, settings)), zero, one, palest=_MEAN)
        return settings | levels._asdict() | {"veil": _NAMED_VEIL * one}
    if scene == "night":
        settings |= by_channel(gain=white_gains(view, _NIGHT_TINT * one))
        settings |= levels_for(tones_of(pipeline.balanced(view, settings)), one, zero)._asdict()
    least_lift = _BACKLIT_LIFT if scene == "backlit" else 0
    regions = pool(colour.brightest(pipeline.levelled(view, settings))[:, None], view.shape[2] // 20)
    shade = slices(regions, (0.05, 0.25))[:, 0, 0]
    return settings | {"shadows": (_SHADE / shade.clamp_min(0.01) - 1).clamp(least_lift, _MOST_LIFT)}


def levels_for(tones: Tones, dark: Tensor, veiled: Tensor, palest: float = _PALEST) -> Levels:
    """Return a black point and a stretch as far as a photo is `veiled`, and a lift as far as it is `dark`."""
    black = veiled * (tones.floor - _KEPT_BLACK).clamp(0.0, _THICKEST)
    mean, top = ((torch.stack([tones.mean, tones.top]) - black) / (1 - black)).clamp_min(TOE)
    depth = smoothstep(mean, *_NEARLY_BLACK)[:, None]
    power, burnt = torch.lerp(vector(_DIM, mean.device), vector(_DEEP, mean.device), depth).unbind(1)
    gamma = 1 + dark * (power - 1)
    # Each gain takes the mean or the top to its place, whichever gets there first.
    for_dark = torch.minimum(_MEAN / ((mean + TOE) ** gamma - TOE**gamma), burnt / top**gamma)
    for_veil = torch.minimum(palest / mean, _TOP / top).clamp(1, _MOST_STRETCH)
    return Levels(black, gamma, for_veil ** (veiled * (1 - dark)) * for_dark.clamp(1, _MOST_GAIN) ** dark)


def noise_to_remove(sigma: Tensor, mean: Tensor, levels: Levels) -> Tensor:
    """Return the part of the measured noise that would show once these levels have amplified it."""
    return sigma * smoothstep(255 * sigma * _slope_at(mean, levels), *_VISIBLE_NOISE)


def against_noise(sigma: Tensor, tones: Tones, settings: Settings) -> Settings:
    """Return the settings that keep the other settings from bringing out noise and false colour."""
    gain = settings["gain"] * settings["green_gain"] * (1 + settings["shadows"] / 2)
    levels = Levels(settings["black"], settings["gamma"], gain)
    amplified = smoothstep(_slope_at(tones.mean, levels), *_AMPLIFIED)
    share = torch.maximum(amplified, smoothstep(255 * sigma, *_STRONG_NOISE))
    noise = share * noise_to_remove(sigma, tones.mean, levels)
    return {"noise": noise, "colourless": _COLOURLESS * tones.top * amplified}


def _slope_at(level: Tensor, levels: Levels) -> Tensor:
    return levels.gain * levels.gamma * (level + 0.01) ** (levels.gamma - 1) / (1 - levels.black)
