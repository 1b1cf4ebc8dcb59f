"""RIQMC (Gu, Zhai, Lin and Liu, 2016)."""

import torch
from torch import Tensor

from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.metrics.base import ReducedReferenceMetric
from enhtorch.metrics.plausibility import plausibility
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import LEVELS, histogram, smoothed
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.rounding import with_gradient_of

# The paper prints none of these. They are this project's, from scripts/fit_constants.py.
BEST_MEAN = 110.0  # The mean grey that is most comfortable.
MEAN_WIDTH = 40.0  # The width of the Gaussian around that mean.
COMFORT_WEIGHTS = (0.0532, 0.0, 0.0321, -0.0127)


def comfort(grey: Tensor, best_mean: float = BEST_MEAN, mean_width: float = MEAN_WIDTH) -> Tensor:
    """Return R1 to R4 (equations 7 to 10): brightness, the histogram's variance, skewness and kurtosis.

    The last two have no bound, so they count as tanh(skewness) and tanh(|kurtosis| / 3).
    """
    shares = histogram(grey)
    levels = torch.arange(LEVELS, device=grey.device)
    mean = (shares * levels).sum(1)
    second, third, fourth = ((shares * (levels - mean[:, None]) ** power).sum(1) for power in (2, 3, 4))
    variance = second.clamp_min(1)
    brightness = (-((mean - best_mean) / mean_width).square()).exp()
    unevenness = with_gradient_of(smoothed(shares).var(1, correction=0), shares.var(1, correction=0))
    skewness, kurtosis = third / variance**1.5, fourth / variance**2 - 3
    return torch.stack([brightness, unevenness, skewness.tanh(), (kurtosis.abs() / 3).tanh()], 1)


class RIQMC(ReducedReferenceMetric):
    """The change of selective entropy plus four comfort terms. Higher is better.

    Equation 11 of [Gu et al., 2016](https://doi.org/10.1109/TCYB.2015.2401732). It maps (N, C, H, W)
    images and their references, or the references' (N, 1) signatures, to (N,) scores. The signature is
    the selective entropy. The weights and bounds of the comfort terms are ours.

    Examples:
        >>> photo, riqmc = enhtorch.read_image("photo.jpg")[None], enhtorch.RIQMC()
        >>> torch.equal(riqmc(photo / 2, signature=riqmc.signature(photo)), riqmc(photo / 2, photo))
        True
    """

    signature_size = 1

    def __init__(self, *, validate: bool = True) -> None:
        super().__init__(validate=validate)
        self._entropy = PhaseCongruencyEntropy()

    def _describe(self, reference: Pixels) -> Tensor:
        return self._entropy.measure_pixels(reference)

    def _compare(self, image: Pixels, signature: Tensor) -> Tensor:
        similarity = plausibility(image.grey) * self._describe(image)[:, 0] - signature[:, 0]
        return similarity + (comfort(image.grey) * vector(COMFORT_WEIGHTS, signature.device)).sum(1)
