"""BRISQUE's natural scene statistics: Li 2016's features 7 to 42."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.naturalness import fit_ggd, ggd_shape, log_moment_ratio, moments, mscn
from enhtorch.ops.modes import needs_gradient
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import halve
from enhtorch.ops.rounding import with_gradient_of

NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (-1, 1))
_SOFT_SIGN_WIDTH = 0.005


def _side(values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the variance of the values above zero, their sum, and the sum of their squares."""
    magnitudes = values.relu()
    squares, count = magnitudes.square().sum(1), magnitudes.detach().sign().sum(1)
    if needs_gradient(values):
        count = with_gradient_of((values / _SOFT_SIGN_WIDTH).sigmoid().sum(1), count)
    return squares / count.clamp_min(1), magnitudes.sum(1), squares


def fit_aggd(values: Tensor) -> Tensor:
    """Return the shape, mean, and left and right variances of an asymmetric generalised Gaussian: (N, 4)."""
    values = values.flatten(1)
    left_variance, left_sum, left_squares = _side(-values)
    right_variance, right_sum, right_squares = _side(values)
    left, right = safe_sqrt(left_variance), safe_sqrt(right_variance)
    skew = left / right
    correction = (skew**3 + 1) / (skew**2 + 1) * (skew + 1) / (skew**2 + 1)
    count = values.shape[1]
    shape = ggd_shape(
        (left_squares + right_squares) / count, ((left_sum + right_sum) / count) ** 2 * correction
    )
    mean = (right - left) * (-log_moment_ratio(shape) / 2).exp()
    return torch.stack([shape, mean, left_variance, right_variance], 1)


class Brisque(Feature):
    """BRISQUE's statistics, from [Mittal et al., 2012](https://doi.org/10.1109/TIP.2012.2214050).

    It maps (N, C, H, W) to (N, 36). At full and at half size, these are the shape and variance of the
    MSCN coefficients, and the shape, mean and two variances of their products with each of 4 neighbours.

    Examples:
        >>> enhtorch.features.Brisque()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 36])
    """

    names = tuple(f"brisque{i}" for i in range(1, 37))

    def _measure(self, pixels: Pixels) -> Tensor:
        fits = []
        for normalised in map(mscn, (pixels.grey, halve(pixels.grey))):
            fits.append(fit_ggd(moments(normalised)))
            fits += [fit_aggd(normalised * normalised.roll(shift, (1, 2))) for shift in NEIGHBOURS]
        return torch.cat(fits, 1)
