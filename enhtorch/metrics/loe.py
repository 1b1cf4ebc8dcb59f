"""The lightness order error (Wang, Zheng, Hu and Li, 2013)."""

import torch
from torch import Tensor

from enhtorch.metrics.base import FullReferenceMetric
from enhtorch.ops import colour
from enhtorch.ops.histogram import LEVELS
from enhtorch.ops.pixels import Pixels

_GRID = 100


def _lightness(rgb: Tensor) -> Tensor:
    """Return max(R, G, B) at the pixels nearest to an even grid, as (N, 100²) levels."""
    for dim in (2, 3):
        doubled = 2 * torch.arange(_GRID, device=rgb.device) * (rgb.shape[dim] - 1)
        rgb = rgb.index_select(dim, (doubled + _GRID - 1) // (2 * (_GRID - 1)))
    return colour.brightest(rgb.detach()).flatten(1).long().clamp(0, LEVELS - 1)


def order_error(before: Tensor, after: Tensor) -> Tensor:
    """Count for each sample the others that are at least as light in just one image, and return the mean.

    |A xor B| = |A| + |B| - 2 |A and B|, and a joint histogram gives all three without visiting the pairs.
    """
    cells = (LEVELS - 1 - before) * LEVELS + (LEVELS - 1 - after)  # Reversed, so that sums run from white.
    joint = cells.new_zeros(len(cells), LEVELS**2).scatter_add(1, cells, torch.ones_like(cells))
    both = joint.unflatten(1, (LEVELS, LEVELS)).cumsum(1).cumsum(2)
    differing = both[:, :, -1:] + both[:, -1:] - 2 * both
    return differing.flatten(1).gather(1, cells).sum(1).float() / cells.shape[1]


class LOE(FullReferenceMetric):
    """How often an enhancer swaps which of two pixels is lighter. Lower is better. It has no gradient.

    It maps (N, C, H, W) results and the enhancer's inputs, not the truths, to (N,) in 0..10,000. The measure
    of [Wang et al., 2013](https://doi.org/10.1109/TIP.2013.2261309), on the 100x100 samples of BIMEF's
    `loe100x100.m`. Programs with another grid give values on another scale.

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg", dtype=torch.uint8)[None] // 2
        >>> enhtorch.LOE()(2 * dark, dark)
        tensor([0.])
    """

    higher_is_better = False
    needs = "source"
    protocol = "100x100 samples, against the input"

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        return order_error(_lightness(reference.rgb), _lightness(image.rgb))
