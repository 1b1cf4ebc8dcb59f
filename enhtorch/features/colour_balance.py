"""The signs of a cast and of too much colour."""

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import chroma_and_darkness, half_extremes, half_rgb, octaves
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.numeric import scaled
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

_ESTIMATES = ("black", "mean", "white", "edge", "spread")
_BLACK_MEAN_WHITE = ((0.0, 0.03), (0.0, 1.0), (0.97, 1.0))
# Below these levels an estimate has no colour. The spread's floor is in squared levels.
_ESTIMATE_FLOORS = (20, 20, 20, 0.3, 4)
_ESTIMATE_POWERS = (1, 1, 1, 1, 0.5)  # The spread comes as a variance.
_NEUTRAL = 0.08  # The purity at which a pixel counts as half neutral.
# These belong to the values whose roots are taken: five tints, three chromas and three shares.
_FACTORS = (*[1] * 8, _NEUTRAL**4, 1, 5**2 / 40)
_FLOORS = (*[0.03**2] * 5, *[0.01] * 3, *[0.003] * 3)


def _light_colours(rgb: Tensor) -> tuple[Tensor, Tensor]:
    """Return five estimates of log R/G, five of log B/G, and each pair's squared length."""
    levels = slice_means(histogram(rgb.flatten(0, 1)), _BLACK_MEAN_WHITE).unflatten(0, (-1, 3))
    edges, spreads = octaves(rgb, 1)[0].band.abs().mean((2, 3)), rgb.var((2, 3), correction=0)
    estimates = torch.cat([levels, edges[..., None], spreads[..., None]], 2) + vector(
        _ESTIMATE_FLOORS, rgb.device
    )
    red, green, blue = (estimates.log() * vector(_ESTIMATE_POWERS, rgb.device)).unbind(1)
    red, blue = red - green, blue - green
    return torch.cat([red, blue], 1), (red - blue).square().addcmul(red, blue)


def _colour_shares(pixels: Pixels) -> Tensor:
    """Return the neutral share, the purity of the lightest pixels and the pure share, before scaling."""
    high, low, chroma = pixels.shared(half_extremes)
    purity = chroma / (high + 20)
    shown = high * F.hardtanh(255.5 - low, 0, 20) + 1e-3  # Black and clipped white have no colour to show.
    lightness = pixels.shared(half_rgb).mean(1).div(255) ** 8 + 1e-9
    # Purity fades in from level 50 to 90, and needs a channel below 5.
    pure = (F.hardtanh(high, 50, 90) - 50) / (low.square() + 5**2)
    planes = [shown / (purity**4 + _NEUTRAL**4), purity * lightness, pure, shown, lightness]
    sums, totals = torch.stack(planes, 1).mean((2, 3)).split([3, 2], 1)
    return sums / F.pad(totals, (0, 1), value=1.0)


class ColourBalance(Feature):
    """The colour of the light, by five estimates, and how colour is spread: (N, C, H, W) to (N, 21).

    The estimates are log R/G and log B/G of the darkest, the mean and the brightest values, of the edges
    and of the deviations, and each pair's length. A cast moves them all. A lawn or a red wall moves the
    mean, but leaves its highlights, shadows and edges nearer to grey. Then follow the least, middle and
    greatest chroma, the share of neutral pixels, the chroma of the lightest, and the share of pure colours.

    Examples:
        >>> enhtorch.features.ColourBalance()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 21])
    """

    names = (
        *(f"{estimate}_{what}" for what in ("red", "blue", "tint") for estimate in _ESTIMATES),
        *("least_chroma", "middle_chroma", "most_chroma", "neutral", "light_chroma", "pure"),
    )

    def _measure(self, pixels: Pixels) -> Tensor:
        cast, squared_tints = _light_colours(pool(pixels.shared(half_rgb), 2))
        chromas, _ = pixels.shared(chroma_and_darkness)
        powers = torch.cat([squared_tints, chromas, _colour_shares(pixels)], 1)
        return torch.cat([cast, scaled(powers, _FACTORS, _FLOORS).sqrt()], 1)
