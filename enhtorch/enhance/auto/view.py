"""The small square copy of a photo from which AutoEnhance takes its settings, and its tones."""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.constants import constant
from enhtorch.ops.histogram import plane_means
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.rounding import to_unit

SIDE = 144  # That is 20,736 pixels, so a hundred of them decide the darkest 0.5 %.
LOWS = ((0.0, 0.001), (0.001, 0.008), (0.008, 0.04), (0.04, 0.12))  # Black lies in one of these quantiles.
HIGHS = tuple((1 - end, 1 - start) for start, end in LOWS)
QUANTILES = (*LOWS, (0.12, 0.4), (0.4, 0.6), (0.6, 0.88), (0.0, 1.0), *HIGHS)
MEAN = QUANTILES.index((0.0, 1.0))
RGB = slice(3)  # This and the next three name the planes of Tones.
DARKEST = 3
GREY = 4
BRIGHTEST = 5
FLOOR = 0.01  # This is added to a level that is a divisor, or whose logarithm is taken.
# A photo comes to count as coloured as its chroma over its mean rises between these.
_COLOURED = (0.01, 0.06)


class Tones(NamedTuple):
    """What is measured of N views.

    Attributes:
        planes: R, G and B, their least, the grey and their greatest, as (N, 6, side, side).
        quantiles: each plane's mean between each pair of QUANTILES, as (N, 6, 12).
        has_colour: 0 for a black-and-white photo, which must get no tint, and 1 for one in colour.
    """

    planes: Tensor
    quantiles: Tensor
    has_colour: Tensor


def tones_of(view: Tensor) -> Tones:
    planes = torch.cat([view, colour.darkest_grey_brightest(view)], 1)
    chroma = (planes[:, BRIGHTEST] - planes[:, DARKEST]).mean((1, 2)) / (view.mean((1, 2, 3)) + FLOOR)
    return Tones(planes, plane_means(planes, QUANTILES), smoothstep(chroma, *_COLOURED))


def view_of(images: Tensor, side: int = SIDE) -> Tensor:
    """Take an even grid of pixels, as float (N, C, side, side).

    They are not averaged, so the view keeps the photo's darkest and brightest tones at any size.
    """
    for dim in (2, 3):
        images = images.index_select(dim, _grid(images.shape[dim], side, images.device))
    return to_unit(images.detach()).clamp(0, 1)


@constant(maxsize=64)
def _grid(length: int, side: int, device: torch.device) -> Tensor:
    return (2 * torch.arange(side, device=device) + 1) * length // (2 * side)


def visible_part(image: Tensor, alpha: Tensor | None) -> Tensor:
    """Fill what is transparent with copies of what is shown, so that the whole has its tones and texture."""
    if alpha is None:
        return image
    opacity = to_unit(alpha[:, :1])
    is_shown = 2 * opacity >= opacity.amax((2, 3), keepdim=True)
    height, width = image.shape[2:]
    for halvings in range(1, max(height, width).bit_length()):
        for shift in ((height >> halvings, 0), (0, width >> halvings)):
            image = torch.where(is_shown, image, image.roll(shift, (2, 3)))
            is_shown = is_shown | is_shown.roll(shift, (2, 3))
    return image
