"""The dark channel: BIQME's feature 17."""

from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.colourfulness import statistics_of
from enhtorch.ops.pixels import Pixels


class DarkChannel(Feature):
    """The mean of min(R, G, B), on 0..1, which haze raises: (N, C, H, W) to (N, 1).

    Equation 11 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> enhtorch.features.DarkChannel()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 1])
    """

    names = ("dark",)

    def _measure(self, pixels: Pixels) -> Tensor:
        return pixels.shared(statistics_of)[:, 3:] / 255
