"""The signs of a cast and of too much colour."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import half_extremes, half_rgb, octaves, weighted_mean
from enhtorch.ops import colour
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

_CLUES = ("black", "mean", "white", "edge", "spread")
_BLACK_MEAN_WHITE = ((0.0, 0.03), (0.0, 1.0), (0.97, 1.0))
_LEAST_MIDDLE_MOST = ((0.0, 0.1), (0.3, 0.7), (0.9, 1.0))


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
        *(f"{clue}_{what}" for what in ("red", "blue", "tint") for clue in _CLUES),
        *("least_chroma", "middle_chroma", "most_chroma", "neutral", "light_chroma", "pure"),
    )

    def _measure(self, pixels: Pixels) -> Tensor:
        rgb = pool(pixels.shared(half_rgb), 2)
        levels = slice_means(histogram(rgb.flatten(0, 1)), _BLACK_MEAN_WHITE).unflatten(0, (-1, 3)) + 20
        edges = octaves(rgb, 1)[0].size.mean((2, 3)) + 0.3
        spreads = (rgb.var((2, 3), correction=0) + 4).sqrt()
        red, green, blue = torch.cat([levels, edges[..., None], spreads[..., None]], 2).log().unbind(1)
        red, blue = red - green, blue - green
        tint = (red * red + blue * blue - red * blue + 0.03**2).sqrt()

        high, low = pixels.shared(half_extremes)
        chroma, purity = high - low, (high - low) / (high + 20)
        chromas = (slice_means(histogram(chroma), _LEAST_MIDDLE_MOST) / 255 + 0.01).sqrt()
        shown = high * (255.5 - low).clamp_max(20) + 1e-3  # Black and clipped white have no colour to show.
        neutral = weighted_mean(1 / (1 + (purity / 0.08).square().square()), shown)
        lightness = colour.mix(pixels.shared(half_rgb), (1 / 765,) * 3).square().square()
        light = weighted_mean(purity, lightness.square() + 1e-9)
        pure = (((high - 50) / 40).clamp(0, 1) / (1 + (low / 5).square())).mean((1, 2))
        return torch.cat(
            [red, blue, tint, chromas, (torch.stack([neutral, light, pure], 1) + 0.003).sqrt()], 1
        )
