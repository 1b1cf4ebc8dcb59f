"""A photo's tones, as means between quantiles."""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.histogram import histogram, slice_means


class Tones(NamedTuple):
    """Four (N,) levels on 0..1.

    Attributes:
        floor: the darkest 0.4 % of min(R, G, B).
        mean: the mean grey.
        lights: max(R, G, B) between its quantiles 0.8 and 0.97.
        top: the brightest 3 % of max(R, G, B).
    """

    floor: Tensor
    mean: Tensor
    lights: Tensor
    top: Tensor


def slices(planes: Tensor, *edges: tuple[float, float]) -> Tensor:
    """Return the means of (N, C, H, W) planes between pairs of quantiles, as (N, C, len(edges))."""
    return slice_means(histogram(255 * planes.flatten(0, 1)), edges).unflatten(0, (-1, planes.shape[1])) / 255


def darkest_grey_brightest(rgb: Tensor) -> Tensor:
    return torch.stack([colour.darkest(rgb), colour.mix(rgb, colour.GREY_WEIGHTS), colour.brightest(rgb)], 1)


def tones_of(image: Tensor) -> Tones:
    planes = darkest_grey_brightest(image.expand(-1, 3, -1, -1))
    low, grey, high = slices(planes, (0.0, 0.004), (0.0, 1.0), (0.8, 0.97), (0.97, 1.0)).unbind(1)
    return Tones(low[:, 0], grey[:, 1], high[:, 2], high[:, 3])
