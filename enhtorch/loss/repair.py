"""The rough repair of a source, near which BIQMEPlusLoss holds its output. The rules are ours."""

import torch
from torch import Tensor

from enhtorch.enhance.auto.adjustments import TOE, apply_levels, levels_slope
from enhtorch.ops import colour, denoise
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import plane_means
from enhtorch.ops.numeric import smoothstep

# A source's floor, mean, lights and top lie between these quantiles.
_QUANTILES = ((0.0, 0.004), (0.0, 1.0), (0.8, 0.97), (0.97, 1.0))
_DARK = (0.65, 0.4)  # A source counts as dark as its lights fall from the first level to the second.
_VEILED = (0.07, 0.18)  # It counts as veiled as its floor rises from the first level to the second.
_MEAN = 0.44  # A good photo has about this mean.
_TOP = 0.91  # A good photo has its brightest pixels about here.
_PALEST = 0.55  # A stretch takes the mean no higher.
_DIM = (0.55, 1.05)  # These are a dim photo's gamma, and how far its top may pass white into the shoulder.
_DEEP = (0.38, 1.3)  # These are the same two for a nearly black photo, where a camera's curve is steeper.
_NEARLY_BLACK = (0.14, 0.06)  # Between these means, _DEEP takes over from _DIM.
_MOST_GAIN = 14  # A higher gain shows noise and bands.
_MOST_STRETCH = 3  # A greater stretch shows bands in a veiled photo.
_KEPT_BLACK = 0.004  # A black point leaves this much of the darkest pixels, so that they do not clip.
_THICKEST = 0.75  # No black point lies higher.


def rough_repair(source: Tensor) -> Tensor:
    """Denoise float images, and undo their darkness or veil. A crop shows little, so its tones decide."""
    planes = colour.darkest_grey_brightest(source.expand(-1, 3, -1, -1))
    darkest, grey, brightest = plane_means(planes, _QUANTILES).unbind(1)
    floor, mean, lights, top = darkest[:, 0], grey[:, 1], brightest[:, 2], brightest[:, 3]
    veiled = smoothstep(floor, *_VEILED)
    levels = _levels(floor, mean, top, smoothstep(lights, *_DARK) * (1 - veiled), veiled)
    sigma = denoise.amplified_noise(denoise.measure_noise(source), levels_slope(mean, *levels))
    return apply_levels(denoise.remove_noise(source, sigma, refine=False), *levels)


def _levels(floor: Tensor, mean: Tensor, top: Tensor, dark: Tensor, veiled: Tensor) -> tuple[Tensor, ...]:
    """Return the black, gamma and gain for a photo that is `dark` or `veiled` by those shares."""
    black = veiled * (floor - _KEPT_BLACK).clamp(0.0, _THICKEST)
    mean, top = ((torch.stack([mean, top]) - black) / (1 - black)).clamp_min(TOE)
    depth = smoothstep(mean, *_NEARLY_BLACK)[:, None]
    power, burnt = torch.lerp(vector(_DIM, mean.device), vector(_DEEP, mean.device), depth).unbind(1)
    gamma = 1 + dark * (power - 1)
    # Each gain takes the mean or the top to its place, whichever gets there first.
    for_dark = torch.minimum(_MEAN / ((mean + TOE) ** gamma - TOE**gamma), burnt / top**gamma)
    for_veil = torch.minimum(_PALEST / mean, _TOP / top).clamp(1, _MOST_STRETCH)
    return black, gamma, for_veil ** (veiled * (1 - dark)) * for_dark.clamp(1, _MOST_GAIN) ** dark
