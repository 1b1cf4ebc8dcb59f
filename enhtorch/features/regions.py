"""How contrast and the dark channel are spread over an image."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import grey_octaves, half_extremes
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

_BLOCK = 8  # At half size.
_DARKEST = ((0.0, 0.02), (0.02, 0.25))


class Regions(Feature):
    """Veils and lost detail, in blocks of 16 pixels: (N, C, H, W) to (N, 10).

    Two low slices of min(R, G, B); the mean and the spread of each block's veil, which is that minimum
    less the block's deviation; the mean and the spread of the blocks' log contrast, and its covariance
    with the veil; the contrast between blocks; and the shares of dark and of bright blocks without detail.

    Examples:
        >>> enhtorch.features.Regions()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 10])
    """

    names = (
        *("darkest", "darker", "veil", "veil_spread", "local_contrast", "contrast_spread"),
        *("veiled_contrast", "broad_contrast", "empty_shadows", "empty_highlights"),
    )

    def _measure(self, pixels: Pixels) -> Tensor:
        _, low = pixels.shared(half_extremes)
        grey = pixels.shared(grey_octaves)[1].plane[:, : low.shape[1], : low.shape[2]] - 128
        mean, square, darkness = pool(torch.stack([grey, grey * grey, low]), _BLOCK).flatten(2)
        deviation = (square - mean * mean + 1).sqrt()
        veil, contrast, empty = (
            (darkness - deviation) / 255,
            deviation.log(),
            1 / (1 + (deviation / 4).square()),
        )

        def covariance(a: Tensor, b: Tensor) -> Tensor:
            return ((a - a.mean(1, keepdim=True)) * b).mean(1)

        def spread(values: Tensor) -> Tensor:
            return (values.var(1, correction=0) + 1e-4).sqrt()

        shadows, highlights = (empty * (level / 10).sigmoid() for level in (-98 - mean, mean - 107))
        measures = [
            veil.mean(1),
            spread(veil),
            contrast.mean(1),
            spread(contrast),
            covariance(veil, contrast),
        ]
        measures += [spread(mean / 255), *((lost.mean(1) + 0.003).sqrt() for lost in (shadows, highlights))]
        return torch.cat([slice_means(histogram(low), _DARKEST) / 255, torch.stack(measures, 1)], 1)
