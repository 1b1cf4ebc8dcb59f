"""PSNR and SSIM, as papers on enhancement report them: on R, G and B at 8 bits."""

from torch import Tensor

from enhtorch.metrics.base import FullReferenceMetric
from enhtorch.ops.filters import Filter, gaussian, local_moments
from enhtorch.ops.pixels import Pixels

_WINDOW = gaussian(11, 1.5)
_C1, _C2 = (0.01 * 255) ** 2, (0.03 * 255) ** 2


def ssim_map(a: Tensor, b: Tensor, window: Filter) -> Tensor:
    """Wang et al.'s luminance, contrast and structure, for levels on 0..255."""
    mean_a, mean_b, variance_a, variance_b, covariance = local_moments(a - 128, b - 128, window)
    mean_a, mean_b = mean_a + 128, mean_b + 128
    luminance = (2 * mean_a * mean_b + _C1) / (mean_a.square() + mean_b.square() + _C1)
    return luminance * ((2 * covariance + _C2) / (variance_a + variance_b + _C2))


class PSNR(FullReferenceMetric):
    """In dB. Equal images get 100, so that a mean stays finite."""

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        errors = (image.rgb.float() - reference.rgb.float()) / 255
        return -10 * errors.square().mean((1, 2, 3)).clamp_min(1e-10).log10()


class SSIM(FullReferenceMetric):
    """In a Gaussian window of σ = 1.5, at its valid positions."""

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        return ssim_map(image.rgb.float(), reference.rgb.float(), _WINDOW).mean((1, 2, 3))
