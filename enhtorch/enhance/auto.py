"""AutoEnhance: one setting for every photo, with no trained network. The method is ours."""

import math
import os

import torch
from torch import Tensor

from enhtorch.enhance import curves, denoise, tone
from enhtorch.enhance.ascent import TUNED, Canvas, Settings, ascend, levelled
from enhtorch.enhance.base import Enhancer, Tuned, in_strips
from enhtorch.enhance.start import backlight, levels_for, night_sky, slope_of
from enhtorch.enhance.tone import ramp
from enhtorch.errors import InputError
from enhtorch.features.working_size import working_size
from enhtorch.heads.plus import FAULTS
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops.modes import has_values
from enhtorch.ops.resize import resize, sampling
from enhtorch.ops.rounding import clip, to_unit

_GAINS = ("red_gain", "green_gain", "blue_gain")
_DARK_BALANCE = 0.4  # The share of a dark photo's tint that is taken out.
_BAND, _NOISE_PIXELS = 32, 2**20


class AutoEnhance(Enhancer):
    """Repairs dark, noisy, hazy, flat, tinted and backlit photos, and leaves good ones alone.

    It maps (N, C, H, W) images to floats in [0, 1]. It removes the measured noise, sets the white
    balance, the black point, a gamma and a gain by rules, and then climbs the gradient of BIQMEPlus in
    that gamma and gain, a lift of the shadows, AGCWD and RICE. Nothing jumps, so video does not flicker.

    Args:
        strength: scales the change: 0 gives the input, and up to 2 exaggerates.
        steps: of the ascent. 0 gives the starting point.
        weights: as for BIQMEPlus.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 5
        >>> tuned = enhtorch.AutoEnhance().tune(dark)
        >>> bool(tuned.scores_after > tuned.scores_before + 0.3)
        True
    """

    parameter_names = ("noise", *_GAINS, "black", *TUNED)
    metric: BIQMEPlus

    def __init__(
        self,
        strength: float = 1.0,
        *,
        steps: int = 5,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(validate)
        if not 0 <= strength <= 2 or steps < 0:
            raise InputError(f"strength must be in [0, 2] and steps at least 0, not {strength} and {steps}")
        self.strength, self.steps = strength, steps
        self.metric = BIQMEPlus(weights, validate=False)

    def _tune(self, image: Tensor) -> Tuned:
        with torch.inference_mode(False), torch.no_grad():
            small = _reduced(image.detach())
            features = self.metric.features(small)
            before, severities = self.metric.regress(features), self.metric.faults(features)
            start = _start(small, _noise_of(image.detach()), dict(zip(FAULTS, severities.unbind(1))))
        clean = _denoised(image, start["noise"])
        with torch.inference_mode(False), torch.no_grad():
            canvas = Canvas(_balanced(_reduced(clean.detach()), start), start)
            point = ascend(canvas, self.metric._logits, self.steps, need=ramp(before, 0.72, 0.5))
            found, curve = canvas.settings(point), canvas.paint(point)[1]
        settings = {name: found[name] for name in self.parameter_names}
        enhanced = self._finished(image, clean, settings, curve)
        with torch.no_grad():
            return Tuned(enhanced, settings, before, self.metric(_reduced(enhanced)), curve)

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        return self._finished(
            image, _denoised(image, tuned.parameters["noise"]), tuned.parameters, tuned.curves
        )

    def _finished(self, image: Tensor, clean: Tensor, settings: Settings, curve: Tensor) -> Tensor:
        with torch.no_grad():
            light = tone.light_map(levelled(_balanced(_reduced(clean), settings), settings))
            light = resize(light, light.shape[2], image.shape[3], "linear")

        def finish(rows: slice) -> Tensor:
            strip = levelled(_balanced(clean[:, :, rows], settings), settings)
            share = tone.shadow_share(strip, _rows_of(light, rows, image.shape[2]))
            strip = curves.map_value(tone.lighten(strip, share, settings["shadows"]), curve)
            if self.strength == 1:
                return strip
            return torch.lerp(_unit(image[:, :, rows]), strip, self.strength).clamp(0, 1)

        return curves.restore(in_strips(image, finish), image)


def _start(small: Tensor, noise: Tensor, faults: Settings) -> Settings:
    dark = ramp(faults["dark"], 0.15, 0.6) * (1 - night_sky(small))
    veiled = ramp(torch.maximum(faults["haze"], faults["flat"]), 0.12, 0.45)
    gains = tone.white_gains(
        small, torch.maximum(_DARK_BALANCE * dark, 0.8 * ramp(faults["cast"], 0.25, 0.7))
    )
    levels = levels_for((small * gains[..., None, None]).clamp_max(1), dark, veiled)
    slope = slope_of(small, levels.black, levels.gamma, levels.gain)
    is_amplified = torch.maximum(ramp(slope, 1.1, 2), ramp(faults["noise"], 0.3, 0.6))
    shows = is_amplified * ramp(255 * noise * slope, 1.5, 5)
    channels = dict(zip(_GAINS, gains.expand(-1, 3).unbind(1)))
    shadows = levels.shadows + 1.8 * backlight(small) * (1 - dark)
    return {"noise": noise * shows, **channels, **levels._asdict(), "shadows": shadows}


def _unit(image: Tensor) -> Tensor:
    return clip(to_unit(image), 0, 1)


def _reduced(image: Tensor) -> Tensor:
    return resize(to_unit(image), *working_size(*image.shape[2:]), "cubic").clamp(0, 1)


def _noise_of(image: Tensor) -> Tensor:
    """At full size, since reducing hides noise. Of a large image, some bands of rows serve."""
    count = image.shape[2] // _BAND
    if (step := math.ceil(image.shape[2] * image.shape[3] / _NOISE_PIXELS)) > 1 and count > step:
        image = (
            image[:, :, : count * _BAND].unflatten(2, (count, _BAND))[:, :, step // 2 :: step].flatten(2, 3)
        )
    return denoise.measure_noise(_unit(image))


def _denoised(image: Tensor, sigma: Tensor) -> Tensor:
    if sigma.is_cpu and has_values(sigma) and not sigma.any():
        return _unit(image)

    def clean(rows: slice) -> Tensor:
        top = max(0, rows.start - denoise.REACH)
        strip = denoise.remove_noise(_unit(image[:, :, top : rows.stop + denoise.REACH]), sigma)
        return strip[:, :, rows.start - top : rows.stop - top]

    return in_strips(image, clean, 2**21)


def _balanced(image: Tensor, settings: Settings) -> Tensor:
    gains = [settings[name] for name in _GAINS[: image.shape[1]]]
    return image * torch.stack(gains, 1)[..., None, None]


def _rows_of(light: Tensor, rows: slice, height: int) -> Tensor:
    """Those rows of the map at this height, which is never made whole."""
    index, weights = (table[:, rows] for table in sampling(light.shape[2], height, "linear", light.device))
    return (
        light.index_select(2, index[0]) * weights[0, :, None]
        + light.index_select(2, index[1]) * weights[1, :, None]
    )
