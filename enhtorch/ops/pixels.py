"""The rounded pixels that all features of a batch start from."""

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.backend import needs_gradient, takes_shortcut
from enhtorch.ops.rounding import to_levels


class Pixels:
    """A batch at 8 bits.

    Attributes:
        fused: whether kernels that have no backward pass may run.
        rgb: (N, 3, H, W) on 0..255; uint8 when `fused`, else float32.
        grey: (N, H, W) float32 on 0..255.
        nan: (N,), NaN for an image that holds one, else 0. Add it to results.
    """

    def __init__(self, images: Tensor) -> None:
        self.fused = takes_shortcut(images) and not needs_gradient(images)
        if self.fused:
            from enhtorch.ops.cpu.pixels import round_pixels

            if images.dtype == torch.float64:
                images = to_levels(images) / 255
            self.rgb, self.grey, self.nan = round_pixels(images)
        else:
            self.rgb = to_levels(images).expand(-1, 3, -1, -1)
            self.grey = colour.grey(self.rgb)
            self.nan = self.grey.detach().sum((1, 2)) * 0
