"""The picture that `GuardedLoss` and `tune` start from. The method and its constants are ours."""

import math

import torch
from torch import Tensor

from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.adjustments import TOE, apply_levels
from enhtorch.enhance.auto.enhancer import AutoEnhance
from enhtorch.enhance.auto.pipeline import Settings
from enhtorch.enhance.auto.rendering import against_noise
from enhtorch.enhance.auto.sliders import settings_for
from enhtorch.enhance.auto.view import GREY, MEAN, Tones, view_of
from enhtorch.ops.numeric import smoothstep

_TRIAL_SIDE = 48  # A view of this side is enough to see how dark the result would be.
_STILL_DARK = (0.3, 0.18)  # The lift sets in as the mean of that result falls between these.
_LIFTED_MEAN = 0.45  # The lift aims at the mean of a good photo, and ends lower, as it spares what is lit.
_LEAST_GAMMA = 0.5  # A lower gamma would wash the colours out, so a lift of the shadows does the rest.
_MOST_SHADOWS = 6  # A greater lift of the shadows flattens whatever a lamp has lit.
_COLOURLESS = 0.1  # In a lifted photo, colour fades only below this share of the mean, whatever its lamps.


class TargetEnhancer(AutoEnhance):
    """AutoEnhance, but it lifts every dark photo, and never waits for the device.

    AutoEnhance leaves a photo dark if it looks like a night scene. Whoever trains or tunes wants it lifted.
    """

    def __init__(self) -> None:
        super().__init__(ignore_bars=False, validate=False)

    def _settings(self, sliders: Tensor, view: Tensor, tones: Tones, sigma: Tensor) -> Settings:
        settings, mean = settings_for(sliders, tones), tones.quantiles[:, GREY, MEAN]
        trial = pipeline.preview(view_of(view, _TRIAL_SIDE), settings)[0]
        # A photo that the network has darkened was too bright, and is no night shot.
        darkness = smoothstep(trial.mean((1, 2, 3)).maximum(mean), *_STILL_DARK)
        settings = against_noise(_lifted(settings, trial, darkness), sigma, tones)
        faded = settings["colourless"]
        return {**settings, "colourless": torch.lerp(faded, faded.minimum(_COLOURLESS * mean), darkness)}


def _lifted(settings: Settings, trial: Tensor, share: Tensor) -> Settings:
    """Add this share of a gamma and of a lift of the shadows. Unlike a gain, they burn out no window."""
    logarithm = trial.mean((1, 2, 3)).clamp(TOE, _LIFTED_MEAN).log()
    gamma = (math.log(_LIFTED_MEAN) / logarithm).clamp_min(_LEAST_GAMMA) ** share
    level = apply_levels(trial, torch.zeros_like(gamma), gamma, torch.ones_like(gamma)).mean((1, 2, 3))
    # This solves the lift's own curve, `x (1 + a) / (1 + a x)`, for a.
    shadows = (_LIFTED_MEAN - level) / (level.clamp_min(TOE) * (1 - _LIFTED_MEAN))
    return {
        **settings,
        "gamma": settings["gamma"] * gamma,
        "gain": settings["gain"] ** gamma,
        "shadows": settings["shadows"] + share * shadows.clamp(0, _MOST_SHADOWS),
    }
