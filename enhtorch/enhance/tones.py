"""The few numbers of a photo that AutoEnhance's rules read."""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.resize import pool

_FLOOR, _MEAN, _LIGHTS, _TOP = (0.0, 0.004), (0.0, 1.0), (0.8, 0.97), (0.97, 1.0)
_REGIONS = 20  # Along the short side.
_SHADE_SPAN = 0.2  # A mean over this share of the regions, so that no single one decides.


class Tones(NamedTuple):
    """(N,) means between quantiles, on 0..1: of min(R, G, B), of the grey, and two of max(R, G, B)."""

    floor: Tensor
    mean: Tensor
    lights: Tensor
    top: Tensor


def slices(planes: Tensor, *edges: tuple[float, float]) -> Tensor:
    """The means of (N, C, H, W) planes between pairs of quantiles: (N, C, len(edges))."""
    return slice_means(histogram(255 * planes.flatten(0, 1)), edges).unflatten(0, (-1, planes.shape[1])) / 255


def tones_of(image: Tensor) -> Tones:
    rgb = image.expand(-1, 3, -1, -1)
    planes = torch.stack(
        [colour.darkest(rgb), colour.mix(rgb, colour.GREY_WEIGHTS), colour.brightest(rgb)], 1
    )
    low, grey, high = slices(planes, _FLOOR, _MEAN, _LIGHTS, _TOP).unbind(1)
    return Tones(low[:, 0], grey[:, 1], high[:, 2], high[:, 3])


def regions_of(image: Tensor) -> Tensor:
    """The brightness of blocks, which texture does not reach: (N, 1, h, w)."""
    return pool(colour.brightest(image)[:, None], max(1, min(image.shape[2:]) // _REGIONS))


def shade_of(image: Tensor, share: float) -> Tensor:
    """How bright the regions are just below this quantile: (N,)."""
    return slices(regions_of(image), (share - _SHADE_SPAN, share))[:, 0, 0]
