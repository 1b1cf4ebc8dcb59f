"""The tone curve and the saturation that take a target picture nearest to a network's output.

The fit is `target + cubic(target's grey) + gain · target's chroma`. It adds the same amount to R, G and B,
and scales their differences, so it has the target's hue and the target's detail. The constants are ours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops.constants import vector
from enhtorch.ops.least_squares import combinations, inner_products, whitening
from enhtorch.ops.numeric import safe_sqrt, scaled

# A flat crop says little about the curve's shape. With this ridge on each power, its curve is a plain shift.
_RIDGE = (1e-8, 1e-4, 1e-4, 1e-4)
_FAINT_CHROMA = 1e-6  # Chroma of a lower mean square is rounding, and says nothing about saturation.
_LEAST_SATURATION = 0.9  # Left free, a score drains the colour, or turns it to its opposite.
_MOST_SATURATION = 1.35  # Beyond this, skin turns orange.
_SLOPE_CHANGE = 0.8  # The curve's slope stays this near to 1, so it never flattens or inverts the tones.
# These rows give the slope of the cubic from its coefficients, at nine greys from black to white.
_SLOPES = tuple((0.0, 2.0, 4 * x, 6 * x * x) for x in (step / 4 - 1 for step in range(9)))


class ToneFamily(NamedTuple):
    """All such versions of N targets, in coordinates whose length is the RMS distance from the target.

    A point has five coordinates: four of the curve and one of the saturation. Pixels lie along the last axis.

    Attributes:
        curves: the (N, 4, P) changes of grey, which are orthonormal.
        cubics: the (N, 4, 4) coefficients that make each of them from the powers of the grey.
        chroma: the (N, C, P) chroma of the target, scaled to an RMS of 1.
        chroma_rms: the (N, 1) RMS that it had.
        weights: each pixel's (N, 1, P) share of its image.
    """

    curves: Tensor
    cubics: Tensor
    chroma: Tensor
    chroma_rms: Tensor
    weights: Tensor

    @classmethod
    def of(cls, target: Tensor, weights: Tensor) -> "ToneFamily":
        """Build the families of (N, C, H, W) targets."""
        target = target.flatten(2)
        grey = target.mean(1, keepdim=True)
        x, chroma = scaled(grey, 2.0, -1.0), target - grey
        square = x * x
        powers = torch.cat([torch.ones_like(x), x, square, square * x], 1)
        cubics = whitening(inner_products(powers * weights, powers), _RIDGE)
        chroma_rms = (_mean(chroma.square(), weights)[:, None] + _FAINT_CHROMA).sqrt()
        return cls(combinations(cubics, powers), cubics, chroma / chroma_rms[..., None], chroma_rms, weights)

    def mean(self, values: Tensor) -> Tensor:
        """Return the (N,) means of (N, C, P) values, over their channels and their weighted pixels."""
        return _mean(values, self.weights)

    def nearest(self, change: Tensor) -> Tensor:
        """Return the (N, 5) points that explain most of these (N, C, P) changes from the target."""
        curve = inner_products(change.mean(1, keepdim=True) * self.weights, self.curves)[:, 0]
        saturation = self.mean(change * self.chroma)[:, None]
        least, most = ((bound - 1) * self.chroma_rms for bound in (_LEAST_SATURATION, _MOST_SATURATION))
        return torch.cat([curve, saturation.clamp(least, most)], 1)

    def change(self, points: Tensor) -> Tensor:
        """Return the (N, C, P) changes from the target that these points stand for."""
        curve, saturation = points[:, None].split([4, 1], 2)
        return combinations(curve, self.curves).addcmul(saturation, self.chroma)

    def allowed(self, points: Tensor, reach: Tensor | float) -> Tensor:
        """Pull the points back until their curves keep rising, and they lie within `reach` of the target."""
        # Each coordinate of the curve may change the slope by what those before it have left.
        slopes = inner_products(self.cubics, vector(_SLOPES, points.device)[None]).abs().amax(2) + 1e-9
        curve, saturation = points.split([4, 1], 1)
        used = curve.detach().abs() * slopes
        bound = (_SLOPE_CHANGE + used - used.cumsum(1)).relu() / slopes
        rising = torch.cat([curve.clamp(-bound, bound), saturation], 1)
        return rising / (length(rising) / reach).clamp_min(1)[:, None]


def length(points: Tensor) -> Tensor:
    """Return the (N,) RMS distances from the target."""
    return safe_sqrt(points.square().sum(1))


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values.mean(1, keepdim=True) * weights).sum((1, 2))
