"""Applying AutoEnhance's settings at full size, in strips, so that a large photo needs little memory."""

import math

import torch
from torch import Tensor

from enhtorch.enhance import curves, denoise, pipeline
from enhtorch.enhance.adjustments import levels_slope
from enhtorch.enhance.base import in_strips
from enhtorch.enhance.pipeline import Settings
from enhtorch.enhance.view import MEAN, Tones, view_of
from enhtorch.ops.modes import has_values
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.rounding import clip, to_unit

_NOISE_PIXELS = 2**20  # The noise of a larger image is measured on bands of it.
_BAND = 32  # The rows of such a band.
_DENOISED_PIXELS = 2**21  # The denoiser needs a wide margin, so its strips are larger than the others.
_AMPLIFIED = (1.1, 2)  # Between these slopes, noise stops being the photo's own grain and becomes ours.
_STRONG_NOISE = (7, 11)  # Between these levels, noise is removed even if it is not amplified.
_COLOURLESS = 0.05  # Below this share of the highlights, the colour that a lift would show is the sensor's.


def rendered(image: Tensor, settings: Settings, strength: float) -> Tensor:
    """Return the enhanced float images. `settings` includes the (N, 256) "curve"."""
    clean, (height, width) = _denoised(image, settings["noise"]), image.shape[2:]
    maps = pipeline.maps_of(pipeline.levelled(view_of(clean), settings))

    def finish(rows: slice) -> Tensor:
        strip = pipeline.levelled(clean[:, :, rows], settings)
        strip = pipeline.toned_locally(strip, settings, maps.enlarged(rows, height, width))
        strip = curves.map_value(strip, settings["curve"])
        return strip if strength == 1 else torch.lerp(_unit(image[:, :, rows]), strip, strength).clamp(0, 1)

    return curves.restore(in_strips(image, finish), image)


def noise_of(image: Tensor) -> Tensor:
    """Measure the noise at full size, since reducing an image hides it."""
    if not torch.compiler.is_exporting():  # An exported graph serves every size, so it cannot choose.
        count, step = image.shape[2] // _BAND, math.ceil(image.shape[2] * image.shape[3] / _NOISE_PIXELS)
        if 1 < step < count:
            bands = image[:, :, : count * _BAND].unflatten(2, (count, _BAND))
            image = bands[:, :, step // 2 :: step].flatten(2, 3)
    return denoise.measure_noise(_unit(image))


def against_noise(settings: Settings, sigma: Tensor, tones: Tones) -> Settings:
    """Add the two settings that keep the others from bringing out noise and false colour."""
    mean, highlights = tones.quantiles[:, 4, MEAN], tones.quantiles[:, 5, -2]
    gain = settings["gain"] * settings["green_gain"] * (1 + settings["shadows"] / 2)
    slope = levels_slope(mean, settings["black"], settings["gamma"], gain)
    amplified = smoothstep(slope, *_AMPLIFIED)
    share = torch.maximum(amplified, smoothstep(255 * sigma, *_STRONG_NOISE))
    noise = share * denoise.visible_noise(sigma, slope)
    return settings | {"noise": noise, "colourless": _COLOURLESS * highlights * amplified}


def _unit(image: Tensor) -> Tensor:
    return clip(to_unit(image), 0, 1)


def _denoised(image: Tensor, sigma: Tensor) -> Tensor:
    if sigma.is_cpu and has_values(sigma) and not sigma.any():
        return _unit(image)

    def clean(rows: slice) -> Tensor:
        top = max(0, rows.start - denoise.REACH)
        strip = denoise.remove_noise(_unit(image[:, :, top : rows.stop + denoise.REACH]), sigma)
        return strip[:, :, rows.start - top : rows.stop - top]

    return in_strips(image, clean, _DENOISED_PIXELS)
