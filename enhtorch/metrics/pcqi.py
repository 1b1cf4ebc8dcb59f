"""PCQI (Wang et al., 2015) and C-PCQI (BIQME, equations 12 and 13)."""

import math

from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.metrics.base import FullReferenceMetric
from enhtorch.ops import colour
from enhtorch.ops.filters import gaussian, local_moments
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels

_WINDOW = gaussian(11, 1.5)
_MARGIN = len(_WINDOW.taps) // 2
_STABILISER = 3


def pcqi_map(grey: Tensor, reference: Tensor) -> Tensor:
    """Return contrast change · structure · mean intensity, at the window's valid positions."""
    mean_a, mean_b, variance_a, variance_b, covariance = local_moments(reference - 128, grey - 128, _WINDOW)
    covariance = covariance + _STABILISER
    contrast = (covariance / (variance_a + _STABILISER)).atan() * (4 / math.pi)
    structure = covariance / (safe_sqrt(variance_a * variance_b) + _STABILISER)
    return contrast * structure * ((mean_a - mean_b).abs() / -256).exp()


class PCQI(FullReferenceMetric):
    """The patch-based contrast quality index of Wang et al., 2015. Higher is better.

    It maps (N, C, H, W) images and their references to (N,) scores: 1 for equal images, and more where
    contrast has grown. If `a` is the grey reference and `b` the grey image, it is the mean over 11x11 windows
    of `(4/π) atan((σ_ab + 3) / (σ_a² + 3)) · (σ_ab + 3) / (σ_a σ_b + 3) · exp(-|μ_a - μ_b| / 256)`.

    Examples:
        >>> photo = enhtorch.read_image("photo.jpg")[None]
        >>> round(float(enhtorch.PCQI()(photo, photo)), 3)
        1.0
    """

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        return pcqi_map(image.grey, reference.grey).mean((1, 2))


class CPCQI(FullReferenceMetric):
    """PCQI times the similarity of saturation: (N, C, H, W) images and references to (N,). Higher is better.

    Equations 12 and 13 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).
    The paper prints neither `zeta` nor `phi`; the defaults are ours.

    Examples:
        >>> photo = enhtorch.read_image("photo.jpg")[None]
        >>> bool(enhtorch.CPCQI()(photo / 2, photo) < 1)
        True
    """

    def __init__(self, zeta: float = 0.01, phi: float = 1.0, *, validate: bool = True) -> None:
        super().__init__(validate=validate)
        if not (zeta > 0 and phi >= 0):
            raise InputError(f"zeta must be above 0 and phi at least 0, not {zeta} and {phi}")
        self.zeta, self.phi = zeta, phi

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        centres = (..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN))
        a, b = (colour.saturation(pixels.rgb[centres].float()) for pixels in (image, reference))
        similarity = (2 * a * b + self.zeta) / (a * a + b * b + self.zeta)
        return (pcqi_map(image.grey, reference.grey) * similarity**self.phi).mean((1, 2))
