"""Natural scene statistics: BIQME's features 15 and 16."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.features.base import Feature
from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import Filter, filter_2d, filter_along, gaussian
from enhtorch.ops.numeric import at_least, interpolate, safe_sqrt
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import halve

WINDOW = gaussian(7, 7 / 6)
_STEP_WEIGHTS = Filter(tuple(sum(WINDOW.taps[: k + 1]) - (k >= 3) for k in range(6)))
MIN_SHAPE = 0.2  # The lowest shape of a generalised Gaussian that is fitted, as in BRISQUE.
_MAX_SHAPE = 10.0  # The highest shape that is fitted, as in BRISQUE.


def _detail(padded: Tensor) -> Tensor:
    """Return x - G * x. It is summed from steps between pixels, so a flat window gives exactly 0."""
    across = filter_along(padded[:, 3:-3].diff(dim=2), -1, _STEP_WEIGHTS)
    return across + filter_along(filter_along(padded.diff(dim=1), -2, _STEP_WEIGHTS), -1, WINDOW)


def detail_and_deviation(centred: Tensor) -> tuple[Tensor, Tensor]:
    """Return x - μ and σ in the Gaussian window, for an image with a border of 3 pixels.

    The image is centred on 0 by subtracting 128, which keeps float32's digits in the variance.
    """
    detail = _detail(centred)
    mean = centred[:, 3:-3, 3:-3] - detail
    return detail, safe_sqrt(filter_2d(centred * centred, WINDOW).addcmul(mean, mean, value=-1), 1e-6)


def mscn(grey: Tensor) -> Tensor:
    """Return the mean-subtracted, contrast-normalised coefficients (BIQME, equation 9)."""
    detail, deviation = detail_and_deviation(F.pad(grey, (3, 3, 3, 3)).sub_(128))
    return detail / (deviation + 1)


def log_moment_ratio(shape: Tensor) -> Tensor:
    """Return log(E x² / (E |x|)²) for a generalised Gaussian of this shape."""
    return (1 / shape).lgamma() + (3 / shape).lgamma() - 2 * (2 / shape).lgamma()


# Python's floats keep the digits that the table needs, and put no CPU tensor into a GPU's graph.
_SHAPES = tuple(_MAX_SHAPE * (MIN_SHAPE / _MAX_SHAPE) ** (step / 1023) for step in range(1024))
_LOG_RATIOS = tuple(math.lgamma(1 / s) + math.lgamma(3 / s) - 2 * math.lgamma(2 / s) for s in _SHAPES)


def ggd_shape(mean_square: Tensor, squared_mean_abs: Tensor) -> Tensor:
    """Return the shape, in 0.2..10, of the generalised Gaussian with these moments; 0.2 if they vanish."""
    log_ratio = (at_least(mean_square, 1e-14) / at_least(squared_mean_abs, 1e-16)).log()
    return interpolate(log_ratio, vector(_LOG_RATIOS, log_ratio.device), vector(_SHAPES, log_ratio.device))


def moments(values: Tensor) -> Tensor:
    """Return the mean square and the mean magnitude of each image: (N, 2)."""
    return torch.stack([values.square(), values.abs()], 1).mean((2, 3))


@replaceable
def mscn_moments(grey: Tensor) -> Tensor:
    return moments(mscn(grey))


def fit_ggd(moments: Tensor) -> Tensor:
    """Return the shape and variance (BIQME, equation 10) that match (N, 2) `moments`."""
    variance, magnitude = moments.unbind(1)
    return torch.stack([ggd_shape(variance, magnitude.square()), variance], 1)


class Naturalness(Feature):
    """The generalised Gaussian that fits the MSCN coefficients at half size: (N, C, H, W) to (N, 2).

    Its shape and variance, by equations 9 and 10 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> enhtorch.features.Naturalness()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 2])
    """

    names = ("ggd_shape", "ggd_var")

    def _measure(self, pixels: Pixels) -> Tensor:
        return fit_ggd(mscn_moments(halve(pixels.grey)))
