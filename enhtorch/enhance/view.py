"""The small square copy of a photo from which AutoEnhance takes its settings."""

import torch
from torch import Tensor

from enhtorch.ops.constants import constant
from enhtorch.ops.rounding import to_unit

SIDE = 144  # That is 20,736 pixels, so a hundred of them decide the darkest 0.5 %.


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


def tiled_over_hidden(image: Tensor, is_shown: Tensor) -> Tensor:
    """Fill what is transparent with copies of what is shown, so that the whole has its tones and texture."""
    height, width = image.shape[2:]
    for halvings in range(1, max(height, width).bit_length()):
        for shift in ((height >> halvings, 0), (0, width >> halvings)):
            image = torch.where(is_shown, image, image.roll(shift, (2, 3)))
            is_shown = is_shown | is_shown.roll(shift, (2, 3))
    return image
