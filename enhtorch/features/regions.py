"""How contrast and the dark channel are spread over an image."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.pyramid import chroma_and_darkness, grey_octaves, half_extremes
from enhtorch.ops.numeric import scaled
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import cropped, pool

_BLOCK = 8  # This is the side of a block in the half-size image.
_EMPTY = 4  # The deviation, in levels, at which a block counts as half without detail.
_GATES = (((-0.1,), (0.1,)), ((-9.8,), (-10.7,)))  # Sigmoids of a level less 128: below 30, and above 235.
# These scale three variances and two shares before their roots are taken.
_FACTORS = (1, 1, 1 / 255**2, _EMPTY**2, _EMPTY**2)
_FLOORS = (1e-4, 1e-4, 1e-4, 0.003, 0.003)  # These keep the gradient of each root finite.


class Regions(Feature):
    """Veils and lost detail, in blocks of 16 pixels: (N, C, H, W) to (N, 10).

    The first two values are means of the lowest values of min(R, G, B). A block's veil is that minimum less
    the block's deviation. Then come the mean and the spread of the veil and of the log contrast, their
    covariance, the contrast between blocks, and the shares of dark and of bright blocks without detail.

    Examples:
        >>> enhtorch.features.Regions()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 10])
    """

    names = (
        *("darkest", "darker", "veil", "veil_spread", "local_contrast", "contrast_spread"),
        *("veiled_contrast", "broad_contrast", "empty_shadows", "empty_highlights"),
    )

    def _measure(self, pixels: Pixels) -> Tensor:
        _, low, _ = pixels.shared(half_extremes)
        grey = cropped(pixels.shared(grey_octaves)[1].plane, *low.shape[1:]) - 128
        mean, square, darkness = pool(torch.stack([grey, grey.square(), low]), _BLOCK).flatten(2)
        variance = square.addcmul(mean, mean, value=-1) + 1
        deviation = variance.sqrt()
        veil, contrast = (darkness - deviation) / 255, deviation.log()
        variances, means = torch.var_mean(torch.stack([veil, contrast, mean], 1), 2, correction=0)
        mean_veil, mean_contrast, _ = means.unbind(1)
        covariance = ((veil - mean_veil[:, None]) * contrast).mean(1)
        empty = (scaled(mean[:, None], *_GATES).sigmoid() / (variance[:, None] + _EMPTY**2)).mean(2)
        of_veil, of_contrast, *others = (
            scaled(torch.cat([variances, empty], 1), _FACTORS, _FLOORS).sqrt().unbind(1)
        )
        measures = torch.stack([mean_veil, of_veil, mean_contrast, of_contrast, covariance, *others], 1)
        return torch.cat([pixels.shared(chroma_and_darkness)[1], measures], 1)
