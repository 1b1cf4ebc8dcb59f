"""Underwater colour image quality evaluation (Yang and Sowmya, 2015)."""

import torch
from torch import Tensor

from enhtorch.metrics.base import BlindMetric
from enhtorch.ops import colour
from enhtorch.ops.histogram import counts, slice_means
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.rounding import round_half_up, with_gradient_of

_D65 = (0.95047, 1.0, 1.08883)
_TAILS = ((0.0, 0.02), (0.98, 1.0))  # Their means stand in for the 1 % and 99 % points.


def lightness_contrast(lightness: Tensor) -> Tensor:
    """Return the span from the 1 % to the 99 % quantile of lightness, as a share of its whole range."""
    per_level, total = counts(lightness), lightness[0].numel()
    below = per_level.detach().long().cumsum(1)
    spread = (100 * below < 99 * total).sum(1) - (100 * below <= total).sum(1)
    extent = ((below > 0) & (below < total)).sum(1).clamp_min(1).float()
    low, high = slice_means(per_level / total, _TAILS).unbind(1)
    return with_gradient_of(high - low, spread.float()) / extent


class UCIQE(BlindMetric):
    """The spread of chroma, the contrast of lightness and the mean saturation. Higher is better.

    It maps (N, C, H, W) to (N,). The measure and the weights of
    [Yang and Sowmya, 2015](https://doi.org/10.1109/TIP.2015.2491020), as JOU-UIP's `UCIQE.py` computes it:
    in OpenCV's 8-bit Lab, with the offset of 128 left in a and b. The contrast's gradient is a stand-in.

    Examples:
        >>> enhtorch.UCIQE()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """

    protocol = "as JOU-UIP's program, in 8-bit Lab"

    def _score(self, image: Pixels) -> Tensor:
        lightness, a, b = colour.lab(image.rgb, _D65)
        lightness, a, b = map(round_half_up, (2.55 * lightness, a + 128, b + 128))
        power = a.square().addcmul(b, b)
        mean_chroma = power.sqrt().mean((1, 2), keepdim=True)
        spread = safe_sqrt((1 - mean_chroma.square() / power).abs().mean((1, 2)))
        saturation = torch.div(power, power.addcmul(lightness, lightness)).sqrt().mean((1, 2))
        return 0.4680 * spread + 0.2745 * lightness_contrast(lightness) + 0.2576 * saturation
