"""Li 2016's features 1 to 5."""

import math

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.colourfulness import Colourfulness
from enhtorch.ops import colour
from enhtorch.ops.filters import Filter, filter_2d
from enhtorch.ops.histogram import LEVELS, histogram, level_entropy
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import blocks

_NEIGHBOURHOOD = Filter((1.0,) * 8, 3, 4)


def abnormal_hue(rgb: Tensor, tolerance: float) -> Tensor:
    """Return the share of hues over `tolerance` degrees from their 8x8 neighbourhood's (equation 1).

    HSI's hue is the angle of the chroma vector, so it is compared by a dot product. Grey has no hue.
    """
    yellow_blue, red_green = colour.opponents(rgb)
    x, y = red_green * (math.sqrt(3) / 2), yellow_blue
    local_x, local_y = filter_2d(red_green, _NEIGHBOURHOOD) * (math.sqrt(3) / 2), filter_2d(y, _NEIGHBOURHOOD)
    lengths = ((x * x + y * y) * (local_x * local_x + local_y * local_y)).sqrt()
    # The margin keeps angles of exactly the tolerance, which whole levels often make, on one side.
    return (
        (x * local_x + y * local_y < (math.cos(math.radians(tolerance)) - 1e-5) * lengths)
        .float()
        .mean((1, 2))
    )


def block_luminance(grey: Tensor, size: int) -> Tensor:
    """Average each block's mean level times its Michelson contrast (equations 6 and 7)."""
    samples = blocks(grey, size)
    high, low = samples.amax(3), samples.amin(3)
    return (samples.mean(3) * (high - low) / (high + low).clamp_min(1)).mean((1, 2))


class NonStructural(Feature):
    """Abnormal hue, colourfulness, the histogram's distance from uniform, block luminance and entropy.

    It maps (N, C, H, W) to (N, 5), as in Li et al., 2016, equations 1 to 8. The paper prints neither
    `hue_tolerance`, in degrees, nor `block`; the defaults are ours. Abnormal hue has no gradient.

    Examples:
        >>> enhtorch.features.NonStructural()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 5])
    """

    names = ("abnormal_hue", "cci", "kl_contrast", "block_luminance", "entropy")

    def __init__(self, hue_tolerance: float = 10.0, block: int = 16, *, validate: bool = True) -> None:
        super().__init__(validate=validate)
        self.hue_tolerance, self.block = hue_tolerance, block
        self._colourfulness = Colourfulness()

    def _measure(self, pixels: Pixels) -> Tensor:
        entropy = level_entropy(histogram(pixels.grey))[:, 0]
        features = [
            abnormal_hue(pixels.rgb.detach().float(), self.hue_tolerance),
            self._colourfulness.measure_pixels(pixels)[:, 1],
            math.log(LEVELS) - math.log(2) * entropy,  # Equation 5: KL(P, uniform) = ln 256 - H(P).
            block_luminance(pixels.grey, self.block),
            entropy,
        ]
        return torch.stack(features, 1)
