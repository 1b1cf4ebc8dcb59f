"""RCIQM (Liu, Gu, Zhai, Zhou and Lin)."""

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.metrics.base import ReducedReferenceMetric
from enhtorch.metrics.fidelity import ssim_map
from enhtorch.metrics.plausibility import plausibility
from enhtorch.metrics.rciqm.prediction import autoregressive, bilateral
from enhtorch.ops.filters import gaussian
from enhtorch.ops.histogram import LEVELS, counts, cumulative, entropy, histogram
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import block_means

_SSIM_WINDOW = gaussian(11, 1.5, same_size=True)
_CLIPPED_LEVELS = 8  # A fully clipped image has this many colours, the corners of the RGB cube.


def residual_entropy(residuals: Tensor) -> Tensor:
    """Return equation 6 on the levels -255..255. Each starts with half a count, so none is empty."""
    levels = (residuals.abs() + 0.5).floor().copysign(residuals) + (LEVELS - 1)
    tally = 1 + 2 * counts(levels, size=2 * LEVELS - 1)
    return entropy(tally / tally.sum(1, keepdim=True))


def free_energy(grey: Tensor, prediction: Tensor) -> Tensor:
    """Return the entropy of the error, weighted by the three terms of SSIM (equations 4 to 6)."""
    return residual_entropy(ssim_map(grey, prediction, _SSIM_WINDOW) * (grey - prediction))


def jensen_shannon(p: Tensor, q: Tensor) -> Tensor:
    """Return the Jensen-Shannon divergence of equation 10, in bits."""
    return entropy((p + q) / 2) - (entropy(p) + entropy(q)) / 2


def equalised(shares: Tensor) -> Tensor:
    """Return the histogram that an image with this one has after histogram equalisation."""
    levels = (255 * cumulative(shares) + 0.5).long().clamp(0, LEVELS - 1)
    return torch.zeros_like(shares).scatter_add(1, levels, shares)


def _tones_left(shares: Tensor, original: Tensor) -> Tensor:
    """Return our guard, which is near 0 for an image that was clipped to a few levels.

    The edges of such an image would otherwise give it more free energy than any photo has.
    """
    kept, had = ((values > 0).sum(1).float() for values in (shares, original))
    return ((kept - _CLIPPED_LEVELS) / 4).maximum(kept / had).clamp_max(1)


class RCIQM(ReducedReferenceMetric):
    """The loss of free energy plus two histogram distances. Lower is better. It has no gradient.

    Equation 12 of [Liu et al., 2016](https://doi.org/10.1109/ISCAS.2016.7539022):
    `F(reference) - F(image) + t (JS(p, p_ref) + s JS(p, p_eq))`. It maps
    (N, C, H, W) images and their references, or the references' (N, 257) signatures, to (N,) scores.
    A signature is the free energy and the histogram. It depends on the first three arguments, so use it with
    the values that made it. The paper prints none of the constants, and the defaults are ours.

    Args:
        spatial_width: the bilateral filter's width in space, 1 pixel by default.
        range_width: the bilateral filter's width in brightness, 30 levels by default.
        ar_share: γ, the autoregressive predictor's share beside that filter, 0.25 by default.
        equalised_weight: s, the weight of the distance from the equalised histogram, 0 by default.
        top_down_weight: t, the weight of both histogram distances, 0.5 by default.
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> reference = torch.rand(2, 3, 64, 64)
        >>> enhtorch.RCIQM()(reference / 2, reference).shape
        torch.Size([2])
    """

    higher_is_better = False
    signature_size = 1 + LEVELS
    spatial_width, range_width, ar_share, equalised_weight, top_down_weight = 1.0, 30.0, 0.25, 0.0, 0.5

    def __init__(
        self,
        *,
        spatial_width: float = spatial_width,
        range_width: float = range_width,
        ar_share: float = ar_share,
        equalised_weight: float = equalised_weight,
        top_down_weight: float = top_down_weight,
        validate: bool = True,
    ) -> None:
        super().__init__(validate=validate)
        if not (spatial_width > 0 and range_width > 0 and 0 <= ar_share <= 1):
            raise InputError("spatial_width and range_width must be above 0, and ar_share in [0, 1]")
        if not (equalised_weight >= 0 and top_down_weight >= 0):
            raise InputError("equalised_weight and top_down_weight must not be negative")
        self.spatial_width, self.range_width, self.ar_share = spatial_width, range_width, ar_share
        self.equalised_weight, self.top_down_weight = equalised_weight, top_down_weight

    def _describe(self, reference: Pixels) -> Tensor:
        full = reference.grey.detach()
        grey = block_means(full, 2)
        smooth = bilateral(grey, self.spatial_width, self.range_width)
        prediction = self.ar_share * autoregressive(grey) + (1 - self.ar_share) * smooth
        return torch.cat([free_energy(grey, prediction)[:, None], histogram(full)], 1)

    def _compare(self, image: Pixels, signature: Tensor) -> Tensor:
        described, signature = self._describe(image), signature.detach()
        shares, original = described[:, 1:], signature[:, 1:]
        near, far = (jensen_shannon(shares, other) for other in (original, equalised(original)))
        credit = plausibility(image.grey.detach()) * _tones_left(shares, original)
        bottom_up = signature[:, 0] - credit * described[:, 0]
        return bottom_up + self.top_down_weight * (near + self.equalised_weight * far)
