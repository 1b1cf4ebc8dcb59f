"""The dark channel: BIQME's feature 17."""

from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.colourfulness import statistics_of
from enhtorch.ops.pixels import Pixels


class DarkChannel(Feature):
    """The mean of min(R, G, B), on 0..1 (BIQME, equation 11). Haze raises it."""

    names = ("dark",)

    def _measure(self, pixels: Pixels) -> Tensor:
        return pixels.shared(statistics_of)[:, 3:] / 255
