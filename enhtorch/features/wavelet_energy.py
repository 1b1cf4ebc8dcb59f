"""Sharpness as the log-energy of wavelet bands: BIQME's features 5 and 6."""

from typing import Literal, get_args

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features.base import Feature
from enhtorch.ops.constants import vector
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.wavelets import approximation, subbands

Convention = Literal["aligned", "published"]
_BAND_WEIGHTS = (0.1, 0.1, 0.8)  # The diagonal band counts most.


def log_energy(levels: list[tuple[Tensor, Tensor, Tensor]]) -> Tensor:
    """Return BIQME's equations 4 and 5, from each level's three detail bands: (N, len(levels))."""
    powers = torch.cat([_powers(bands) for bands in levels], 1)
    return ((1 + powers).log10().unflatten(1, (-1, 3)) * vector(_BAND_WEIGHTS, powers.device)).sum(2)


def _powers(bands: tuple[Tensor, ...]) -> Tensor:
    if all(band.shape == bands[0].shape for band in bands):
        return torch.stack(bands, 1).square().mean((2, 3))
    return torch.stack([band.square().mean((1, 2)) for band in bands], 1)


def _pack(low: Tensor, right: Tensor, below: Tensor, diagonal: Tensor) -> Tensor:
    return torch.cat([torch.cat([low, right], 2), torch.cat([below, diagonal], 2)], 1)


def _published_bands(packed: Tensor, size: torch.Size, level: int) -> tuple[Tensor, Tensor, Tensor]:
    (top, left), (bottom, right) = ([side >> shift for side in size] for shift in (level, level - 1))
    return packed[:, :top, left:right], packed[:, top:bottom, :left], packed[:, top:bottom, left:right]


class WaveletEnergy(Feature):
    """The log-energy of levels 2 and 3 of a CDF 9/7 transform: (N, C, H, W) to (N, 2).

    Equations 4 and 5 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Args:
        convention: "aligned" takes the true bands. "published" cuts them where the authors' program
            does, which lets in a low-pass row or column unless both sides are multiples of 8.

    Examples:
        >>> enhtorch.features.WaveletEnergy()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 2])
    """

    names = ("le2", "le3")

    def __init__(self, convention: Convention = "aligned", *, validate: bool = True) -> None:
        super().__init__(validate=validate)
        if convention not in get_args(Convention):
            raise InputError(f"the wavelet convention must be 'aligned' or 'published', not {convention!r}")
        self.convention = convention

    def _measure(self, pixels: Pixels) -> Tensor:
        second = subbands(approximation(pixels.grey))
        third = subbands(second[0])
        levels = [second[1:], third[1:]]
        if self.convention == "published":
            packed = _pack(_pack(*third), *second[1:])
            levels = [_published_bands(packed, pixels.grey.shape[1:], level) for level in (2, 3)]
        return log_energy(levels)
