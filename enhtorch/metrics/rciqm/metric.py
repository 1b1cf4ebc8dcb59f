"""RCIQM (Liu, Gu, Zhai, Zhou and Lin)."""

import torch
from torch import Tensor

from enhtorch.metrics.base import ReducedReferenceMetric
from enhtorch.metrics.rciqm.prediction import autoregressive, bilateral
from enhtorch.ops.filters import gaussian, local_moments
from enhtorch.ops.histogram import LEVELS, counts, cumulative, entropy, histogram
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import block_means

# The paper prints none of these. They are this project's, from scripts/fit_constants.py.
SPATIAL_WIDTH, RANGE_WIDTH = 1.0, 30.0
AR_SHARE = 0.25  # γ
EQUALISED_WEIGHT = 0.0  # s
TOP_DOWN_WEIGHT = 0.5  # t

_SSIM_WINDOW = gaussian(11, 1.5, same_size=True)
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2


def residual_entropy(residuals: Tensor) -> Tensor:
    """Equation 6, on the levels -255..255. Each level starts with half a count, so none is empty."""
    levels = (residuals.abs() + 0.5).floor().copysign(residuals) + (LEVELS - 1)
    tally = 1 + 2 * counts(levels, size=2 * LEVELS - 1)
    return entropy(tally / tally.sum(1, keepdim=True))


def free_energy(grey: Tensor, prediction: Tensor) -> Tensor:
    """The entropy of the error, weighted by SSIM's luminance, contrast and structure (equations 4 to 6)."""
    mean_a, mean_b, variance_a, variance_b, covariance = local_moments(
        grey - 128, prediction - 128, _SSIM_WINDOW
    )
    mean_a, mean_b = mean_a + 128, mean_b + 128
    luminance = (2 * mean_a * mean_b + _C1) / (mean_a.square() + mean_b.square() + _C1)
    contrast_and_structure = (2 * covariance + _C2) / (variance_a + variance_b + _C2)
    return residual_entropy(luminance * contrast_and_structure * (grey - prediction))


def jensen_shannon(p: Tensor, q: Tensor) -> Tensor:
    """Equation 10, in bits."""
    return entropy((p + q) / 2) - (entropy(p) + entropy(q)) / 2


def equalised(shares: Tensor) -> Tensor:
    """The histogram that an image with this one has after histogram equalisation."""
    levels = (255 * cumulative(shares) + 0.5).long().clamp(0, LEVELS - 1)
    return torch.zeros_like(shares).scatter_add(1, levels, shares)


class RCIQM(ReducedReferenceMetric):
    """The loss of free energy plus two histogram distances (equation 12). Lower is better. No gradient.

    The signature is 257 numbers: the reference's free energy, then its histogram.
    """

    higher_is_better = False
    signature_size = 1 + LEVELS

    @torch.no_grad()
    def _describe(self, reference: Pixels) -> Tensor:
        grey = block_means(reference.grey, 2)
        prediction = AR_SHARE * autoregressive(grey) + (1 - AR_SHARE) * bilateral(
            grey, SPATIAL_WIDTH, RANGE_WIDTH
        )
        return torch.cat([free_energy(grey, prediction)[:, None], histogram(reference.grey)], 1)

    @torch.no_grad()
    def _compare(self, image: Pixels, signature: Tensor) -> Tensor:
        own = self._describe(image)
        shares, original = own[:, 1:], signature[:, 1:]
        top_down = jensen_shannon(shares, original) + EQUALISED_WEIGHT * jensen_shannon(
            shares, equalised(original)
        )
        return signature[:, 0] - own[:, 0] + TOP_DOWN_WEIGHT * top_down
