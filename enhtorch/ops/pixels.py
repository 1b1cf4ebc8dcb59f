"""The rounded pixels that all features of a batch start from."""

from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.backend import takes_shortcut
from enhtorch.ops.rounding import to_levels


class Pixels:
    """A batch at 8 bits.

    Attributes:
        fused: whether the CPU kernels may run.
        levels: for those kernels, (N, 3, H, W) uint8.
        rgb: the same as float32, with a gradient. When `fused` and none is needed, it is `levels`.
        grey: (N, H, W) float32 on 0..255.
        nan: (N,), NaN for an image that holds one, else 0. Add it to results.
    """

    def __init__(self, images: Tensor) -> None:
        self.fused = takes_shortcut(images)
        if self.fused:
            from enhtorch.ops.cpu.pixels import round_pixels

            self.rgb, self.levels, self.grey, self.nan = round_pixels(images)
        else:
            self.rgb = to_levels(images).expand(-1, 3, -1, -1)
            self.grey = colour.grey(self.rgb)
            self.nan = self.grey.detach().sum((1, 2)) * 0
