"""The transfer curves of CCID2014 and TID. Each maps levels on 0..255, and neither clips nor rounds."""

import math

from torch import Tensor

_MIDDLE = 127.5


def mean_shift(x: Tensor, shift: float | Tensor) -> Tensor:
    return x + shift


def gamma(x: Tensor, exponent: float) -> Tensor:
    return 255 * (x / 255) ** exponent


def arc_darken(x: Tensor, centre: float | Tensor) -> Tensor:
    """Darken along the circle through black and white whose centre is (centre, 255 - centre)."""
    return 255 - centre - (centre**2 + (255 - centre) ** 2 - (x - centre) ** 2).clamp_min(0).sqrt()


def arc_brighten(x: Tensor, centre: float) -> Tensor:
    return 255 - arc_darken(255 - x, centre)


def cubic(x: Tensor, source: float | Tensor, target: float = 25) -> Tensor:
    """Apply the cubic that keeps black, mid grey and white, and sends `source` to `target`."""
    return x + (target - source) * x * (x - _MIDDLE) * (x - 255) / (
        source * (source - _MIDDLE) * (source - 255)
    )


def s_curve(x: Tensor, steepness: Tensor) -> Tensor:
    """Apply the logistic curve that keeps black, mid grey and white.

    It is straight as `steepness` nears 0.
    """
    return _MIDDLE + _MIDDLE * (steepness * (x / _MIDDLE - 1)).tanh() / steepness.tanh()


def steepness_through(target: float, source: float = 25) -> float:
    """Return the steepness at which `s_curve` sends `source` to `target`, a lower level."""
    from scipy.optimize import brentq

    def miss(steepness: float) -> float:
        return (
            _MIDDLE + _MIDDLE * math.tanh(steepness * (source / _MIDDLE - 1)) / math.tanh(steepness) - target
        )

    return float(brentq(miss, 1e-4, 20))


def logistic(x: Tensor, target: float) -> Tensor:
    """Apply the `s_curve` that sends 25 to `target`."""
    return s_curve(x, x.new_tensor(steepness_through(target)))


def compound(x: Tensor, shift: float, target: float) -> Tensor:
    return logistic(mean_shift(x, shift).clamp(0, 255), target)


def contrast(x: Tensor, factor: float, pivot: float) -> Tensor:
    return pivot + factor * (x - pivot)
