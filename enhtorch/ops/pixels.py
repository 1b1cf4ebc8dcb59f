"""The rounded pixels that all features of a batch start from."""

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.rounding import to_levels

T = TypeVar("T")


@replaceable
def round_pixels(images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the `rgb`, `grey` and `nan` of `Pixels`."""
    rgb = to_levels(images).expand(-1, 3, -1, -1)
    grey = colour.grey(rgb)
    return rgb, grey, grey.detach().sum((1, 2)) * 0


class Pixels:
    """A batch at 8 bits.

    Attributes:
        rgb: (N, 3, H, W) whole levels: float32, or perhaps uint8 where no gradient is needed.
        grey: (N, H, W) float32 on 0..255.
        nan: (N,), NaN for an image that holds one, else 0. Add it to results.
    """

    def __init__(self, images: Tensor) -> None:
        self.rgb, self.grey, nan = round_pixels(images)
        self.nan = nan.detach()
        self._shared: dict[str, Any] = {}

    def shared(self, measure: Callable[["Pixels"], T]) -> T:
        """Return `measure(self)`, computed once for all the families that need it."""
        if measure.__name__ not in self._shared:
            self._shared[measure.__name__] = measure(self)
        return self._shared[measure.__name__]
