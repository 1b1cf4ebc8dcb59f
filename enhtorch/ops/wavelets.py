"""The CDF 9/7 wavelet transform."""

from typing import Literal

import torch
from torch import Tensor

from enhtorch.ops.filters import Filter, filter_2d, filter_along, filter_bank
from enhtorch.ops.modes import waits_on_launches
from enhtorch.ops.resize import cropped

_A = -1.5861343420693648  # The first lifting step of the CDF 9/7 wavelet, alpha.
_B = -0.0529801185718856  # The second lifting step, beta.
_C = 0.8829110755411875  # The third lifting step, gamma.
_D = 0.4435068520511142  # The fourth lifting step, delta.
_K = 1.1496043988602418


def _lift(lifted: list[float], neighbour: list[float], step: float) -> list[float]:
    """Return the taps of lifted + step · (left neighbour + right neighbour)."""
    centre = [0, 0, *lifted, 0, 0] if len(lifted) < len(neighbour) else [0, *lifted, 0]
    return [c + step * (a + b) for c, a, b in zip(centre, [*neighbour, 0, 0], [0, 0, *neighbour])]


def _analysis_filters() -> tuple[Filter, Filter]:
    """Return the four lifting steps, multiplied out so that each band takes one pass."""
    high = _lift([1], [1], _A)
    low = _lift([1], high, _B)
    high = _lift(high, low, _C)
    low = _lift(low, high, _D)
    return (
        Filter(tuple(tap * _K for tap in low), 4, 3, stride=2, border="reflect"),
        Filter(tuple(tap / _K for tap in high), 2, 3, stride=2, border="reflect"),
    )


_LOW, _HIGH = _analysis_filters()


def _even_length(values: Tensor, dim: int) -> Tensor:
    """Append to an odd signal the sample that makes its last detail coefficient zero."""
    if values.shape[dim] % 2 == 0:
        return values
    third, second, last = values.narrow(dim, -3, 3).split(1, dim)
    weighted = _A * _B * _C * third + _B * _C * second + (_A + _C + 3 * _A * _B * _C) * last
    return torch.cat([values, weighted * (-2 / (1 + 2 * _B * _C))], dim)


def _split(values: Tensor, dim: Literal[-1, -2]) -> tuple[Tensor, Tensor]:
    even = _even_length(values, dim)
    low, high = filter_along(even, dim, _LOW), filter_along(even, dim, _HIGH)
    return low, high if even is values else high.narrow(dim, 0, values.shape[dim] // 2)


def approximation(values: Tensor) -> Tensor:
    """Return the LL band alone."""
    return filter_2d(_even_length(_even_length(values, -2), -1), _LOW)


def subbands(values: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return one level's four subbands: top left (LL), top right, bottom left and bottom right (HH)."""
    if not waits_on_launches(values) or torch.compiler.is_compiling():
        low, high = _split(values, -2)
        return *_split(low, -1), *_split(high, -1)
    both = _LOW, _LOW._replace(taps=(0, 0, *_HIGH.taps))
    pairs = [(down, across) for down in both for across in both]
    low, right, below, diagonal = filter_bank(_even_length(_even_length(values, -2), -1), pairs).unbind(-3)
    (height, width), (rows, columns) = low.shape[-2:], (side // 2 for side in values.shape[-2:])
    return low, cropped(right, height, columns), cropped(below, rows, width), cropped(diagonal, rows, columns)
