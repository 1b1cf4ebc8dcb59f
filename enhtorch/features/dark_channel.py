"""The dark channel: BIQME's feature 17."""

from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.ops import colour
from enhtorch.ops.pixels import Pixels


class DarkChannel(Feature):
    """The mean of min(R, G, B), on 0..1 (BIQME, equation 11). Haze raises it."""

    names = ("dark",)

    def _measure(self, pixels: Pixels) -> Tensor:
        if pixels.fused:
            from enhtorch.features.cpu.colour import mean_darkest

            return mean_darkest(pixels) / 255
        return colour.darkest(pixels.rgb).mean((1, 2))[:, None] / 255
