"""Applying AutoEnhance's settings at full size, in strips, so that a large photo needs little memory."""

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.adjustments import levels_slope
from enhtorch.enhance.auto.pipeline import Settings
from enhtorch.enhance.auto.view import BRIGHTEST, GREY, MEAN, Tones, view_of
from enhtorch.ops import denoise
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.rounding import to_clipped_unit
from enhtorch.ops.strips import in_strips

_COLOURLESS = 0.05  # Below this share of the highlights, the colour that a lift would show is the sensor's.


def rendered(image: Tensor, settings: Settings, strength: float) -> Tensor:
    """Return the enhanced float images. `settings` includes the (N, 256) "curve"."""
    clean, (height, width) = denoise.denoised(image, settings["noise"]), image.shape[2:]
    maps = pipeline.maps_of(pipeline.levelled(view_of(clean), settings))

    def finish(rows: slice) -> Tensor:
        strip = pipeline.levelled(clean[:, :, rows], settings)
        strip = pipeline.toned_locally(strip, settings, maps.enlarged(rows, height, width))
        strip = curves.map_value(strip, settings["curve"])
        return (
            strip
            if strength == 1
            else torch.lerp(to_clipped_unit(image[:, :, rows]), strip, strength).clamp(0, 1)
        )

    return curves.restore(in_strips(image, finish), image)


def against_noise(settings: Settings, sigma: Tensor, tones: Tones, amount: float | None = None) -> Settings:
    """Add the two settings that keep the others from bringing out noise and false colour.

    Fine texture measures like noise, so a photo that is not brightened keeps all its detail. With an
    `amount`, that multiple of the measured noise is removed instead.
    """
    mean, highlights = tones.quantiles[:, GREY, MEAN], tones.quantiles[:, BRIGHTEST, -2]
    gain = settings["gain"] * settings["green_gain"] * (1 + settings["shadows"] / 2)
    slope = levels_slope(mean, settings["black"], settings["gamma"], gain)
    noise = denoise.amplified_noise(sigma, slope) if amount is None else amount * sigma
    return {
        **settings,
        "noise": noise,
        "colourless": _COLOURLESS * highlights * smoothstep(slope, *denoise.AMPLIFIED),
    }
