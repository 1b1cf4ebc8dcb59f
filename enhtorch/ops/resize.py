"""Changes of size."""

from torch import Tensor
from torch.nn import functional as F

from enhtorch.ops.filters import Filter, filter_2d
from enhtorch.ops.rounding import to_unit

_BICUBIC_HALF = Filter(tuple(tap / 256 for tap in (-3, -9, 29, 111, 111, 29, -9, -3)), 3, 4, stride=2)


def halve(values: Tensor) -> Tensor:
    """MATLAB's imresize(x, 0.5), not rounded."""
    return filter_2d(values, _BICUBIC_HALF)


def block_means(values: Tensor, size: int) -> Tensor:
    """The mean of the block around every `size`-th pixel, mirrored at the border."""
    if size == 1:
        return values
    return filter_2d(values, Filter((1.0,) * size, (size - 1) // 2, size // 2, stride=size)) / size**2


def blocks(values: Tensor, size: int) -> Tensor:
    """(N, H, W) as its whole blocks: (N, H // size, W // size, size²)."""
    return values.unfold(1, size, size).unfold(2, size, size).flatten(3)


def rescale(images: Tensor, factor: float) -> Tensor:
    """Images at `factor` times their size, antialiased, as float32 in [0, 1]."""
    size = [max(1, round(side * factor)) for side in images.shape[2:]]
    if size == list(images.shape[2:]):
        return to_unit(images)
    return F.interpolate(to_unit(images), size, mode="bicubic", antialias=True).clamp(0, 1)
