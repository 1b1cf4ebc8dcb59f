"""Where AutoEnhance starts: settings from rules of ours, with no search. BIQMEPlusLoss uses them too."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.enhance.tone import TOE, ramp, slices
from enhtorch.ops import colour
from enhtorch.ops.resize import pool

_MEAN, _LIGHTS, _WHITE = 0.44, 0.7, 0.91  # Where a dark photo's mean, lights and highlights belong.
_GAMMAS = (0.5, 0.58)
_DEEP_EASING, _DEEP_SHADOWS = 0.25, 0.6
_MOST_GAIN, _BURNT = 14, 1.1
_KEPT_BLACK = 0.004


class Levels(NamedTuple):
    """Each is (N,)."""

    black: Tensor
    gamma: Tensor
    gain: Tensor
    shadows: Tensor


def levels_for(image: Tensor, dark: Tensor, veiled: Tensor) -> Levels:
    """The levels that undo darkness and a veil, each as far as its gate in 0..1 says."""
    rgb = image.expand(-1, 3, -1, -1)
    [floor] = slices(colour.darkest(rgb), (0.0, 0.004))
    [top] = slices(colour.brightest(rgb), (0.97, 1.0))
    black = veiled * (floor - _KEPT_BLACK).clamp(0, 0.75)
    top = ((top - black) / (1 - black)).clamp_min(0.01)
    floor = black[:, None, None]
    grey = ((colour.mix(rgb, colour.GREY_WEIGHTS) - floor) / (1 - floor)).clamp_min(0)
    mean = grey.mean((1, 2)).clamp_min(0.002)
    # The gamma that takes both the mean and the highlights to where they belong, within reason.
    gamma = (math.log(_MEAN / _WHITE) / (mean / top).log().clamp_max(-0.05)).clamp(*_GAMMAS)
    # Near black, a camera's own curve is steep, and gives too much contrast and colour when it is amplified.
    deep = ramp(mean, 0.14, 0.06)
    gamma = 1 + dark * (gamma * (1 - _DEEP_EASING * deep) - 1)
    lifted = (grey + TOE).pow(gamma[:, None, None]).mean((1, 2)) - TOE**gamma
    # Halfway between the gains for the mean and for the lights: a dark backdrop should stay dark.
    middle, bright = slices(grey.sqrt(), (0.3, 0.6), (0.8, 0.97))
    for_mean, for_lights = _MEAN / lifted.clamp_min(1e-3), _LIGHTS / bright.clamp_min(0.05) ** (2 * gamma)
    for_dark = ((for_mean * for_lights).sqrt() * (mean / 0.06) ** -0.03).clamp(1, _MOST_GAIN)
    # Highlights must not burn out. What they deny the whole image goes to its shadows, unless they are black.
    allowed = torch.minimum(for_dark, (_BURNT / top**gamma).clamp_min(1))
    wanted = 2 * (for_dark / allowed - 1) + _DEEP_SHADOWS * deep
    shadows = dark * wanted.clamp_max(2) * ramp(middle, 0.07, 0.16)
    for_veil = (_WHITE / top).clamp(1, 3)
    return Levels(black, gamma, allowed**dark * for_veil ** (veiled * (1 - dark)), shadows)


def slope_of(image: Tensor, black: Tensor, gamma: Tensor, gain: Tensor) -> Tensor:
    """How much these levels amplify noise at the image's mean."""
    return gain * gamma * (image.mean((1, 2, 3)) + 0.01) ** (gamma - 1) / (1 - black)


def night_sky(image: Tensor) -> Tensor:
    """How surely a dark image is meant to be: it has nearly white points on an even ground. (N,) in 0..1."""
    value = colour.brightest(image)
    [brightest] = slices(value, (0.9995, 1.0))
    coarse = pool(value, max(1, min(value.shape[1:]) // 8))
    low, high = slices(coarse, (0.25, 0.4), (0.65, 0.8))
    return ramp(brightest, 0.65, 0.85) * ramp((high + 0.01) / (low + 0.01), 1.9, 1.5)


def backlight(image: Tensor) -> Tensor:
    """How surely a large part is in shadow beside a large bright part. (N,) in 0..1."""
    shadows, lights = slices(colour.brightest(image), (0.1, 0.4), (0.85, 0.95))
    return ramp(shadows, 0.22, 0.1) * ramp(shadows, 0.008, 0.025) * ramp(lights, 0.5, 0.75)
