"""The smooth change of tone and colour that best explains an output, by robust least squares.

Colours are (N, 3, P) levels on 0..255, with the pixels along the last axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops.least_squares import combinations, inner_products, whitening

_TERMS = 45  # There are 25 terms of the colour, and its first four times five terms of the place.
# This ridge is for terms of variance 1. It keeps float32 steady where channels are alike.
_LINEAR_RIDGE = 3e-6
_RIDGE = 5e-5  # The other terms cost more, so that the fit runs straight on where it has no data.
_RIDGES = (0.0, *[_LINEAR_RIDGE] * 3, *[_RIDGE] * (_TERMS - 4))
_LEAST_DEVIATION = 1e-3  # A term that varies less is rounding, and is not scaled up.
_LEAST_VALUE = 1e-3  # This keeps a division by the brightest channel finite at black.
_ROUNDS = 3  # The fit is made this often, each time with less weight on what the one before left over.
_LEAST_ERROR = 1.0  # An error of fewer squared levels than this is rounding, and loses no weight.
_LEAST_WEIGHT = 0.02  # No pixel counts for less, or rare colours would be left unfitted for good.
_CLIPPED_WITHIN = 4  # This many levels from black or white count as clipped, since JPEG blurs the limit.
_CLIPPED_WEIGHT = 1e-8  # The first round all but ignores a pixel that is clipped to black or white.


def terms_of(colours: Tensor, places: Tensor) -> Tensor:
    """Return the (N, 45, P) terms, from colours on 0..1 and (1, 2, P) places on -1..1."""
    linear = torch.cat([torch.ones_like(colours[:, :1]), colours], 1)
    squares, products, roots = colours * colours, colours * colours.roll(1, 1), colours.sqrt()
    of_place = torch.cat([places, places * places, places[:, :1] * places[:, 1:]], 1)
    varying = (of_place[:, :, None] * linear[:, None]).flatten(1, 2)
    # Many enhancers bend max(R, G, B), and scale the channels with it.
    value = colours.amax(1, keepdim=True) + _LEAST_VALUE
    powers = [squares, products, squares * colours, roots, roots.sqrt()]
    return torch.cat([linear, *powers, colours * value, colours * value.rsqrt(), varying], 1)


class Regrading(NamedTuple):
    """A change of each channel, as a weighted sum of the terms.

    Attributes:
        scale: the (N, 1, 1) level that counts as 1 in the terms.
        coefficients: (N, 3, 45).
    """

    scale: Tensor
    coefficients: Tensor

    @classmethod
    def fitted(cls, before: Tensor, after: Tensor, clean: Tensor, places: Tensor) -> "Regrading":
        """Fit the change of a sample of pixels, from their clean colours. Damaged ones count for little."""
        scale = clean.amax((1, 2), keepdim=True) + 1
        raw = terms_of(clean / scale, places)[:, 1:]
        deviations, means = torch.std_mean(raw, 2, correction=0, keepdim=True)
        deviations = deviations + _LEAST_DEVIATION
        terms = torch.cat([torch.ones_like(raw[:, :1]), (raw - means) / deviations], 1)
        is_black, is_white = after <= _CLIPPED_WITHIN, after >= 255 - _CLIPPED_WITHIN
        change, weights = (
            after - before,
            (~(is_black | is_white).any(1, keepdim=True)).float() + _CLIPPED_WEIGHT,
        )
        for _ in range(_ROUNDS - 1):
            predicted = before + combinations(_solved(terms, change.detach(), weights), terms)
            errors = after.detach() - predicted.clamp(0, 255)
            # A clipped value says only that the true one lies beyond, so a prediction there is right.
            is_beyond = is_black & (predicted < 0) | is_white & (predicted > 255)
            change = torch.where(is_beyond, predicted, after) - before
            weights = _cauchy_weights(errors.square().mean(1, keepdim=True))
        constant, others = _solved(terms, change, weights).split([1, _TERMS - 1], 2)
        others = others / deviations.mT
        return cls(scale, torch.cat([constant - combinations(others, means), others], 2))

    def change(self, clean: Tensor, places: Tensor) -> Tensor:
        # A highlight that is brighter than any in the sample changes as the brightest did.
        return combinations(self.coefficients, terms_of((clean / self.scale).clamp_max(1), places))


def _solved(terms: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Return the coefficients of the weighted ridge regression."""
    weighted = terms * (weights / weights.sum(2, keepdim=True))
    white = whitening(inner_products(weighted, terms), _RIDGES)
    return combinations(inner_products(inner_products(values, weighted), white), white)


def _cauchy_weights(squares: Tensor) -> Tensor:
    """Halve the weight at about twice the usual error. Damage hardly moves a geometric mean."""
    squares = squares + _LEAST_ERROR
    usual = squares.log().mean(2, keepdim=True).exp()
    return _LEAST_WEIGHT + 1 / (1 + squares / (4 * usual))
