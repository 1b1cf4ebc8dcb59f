"""Masks of the pixels that a loss counts. A mask is (N, 1, H, W) weights, and 0 hides a pixel."""

import torch
from torch import Tensor

from enhtorch.enhance.auto.view import visible_part
from enhtorch.errors import InputError
from enhtorch.ops.checks import check_pair
from enhtorch.ops.resize import resized

_LEAST_LEAK = 1e-4  # A resized pixel that holds more than this of a hidden one is hidden too.


def checked_mask(mask: Tensor, output: Tensor) -> Tensor:
    """Return float weights for each output, from a boolean or numeric mask of the outputs' size."""
    if not isinstance(mask, Tensor):
        raise InputError(f"mask must be a torch.Tensor of shape (N, 1, H, W), not {type(mask).__name__}")
    weights = mask.detach().float().clamp_min(0)
    check_pair(output, weights, "mask", values=False)
    return weights.mean(1, keepdim=True).expand(output.shape[0], -1, -1, -1)


def mask_like(mask: Tensor, images: Tensor) -> Tensor:
    """Return the mask at the size of these images."""
    if mask.shape[2:] == images.shape[2:]:
        return mask
    leak = resized((mask == 0).float(), images.shape[2:]).abs()
    return torch.where(leak > _LEAST_LEAK, 0, resized(mask, images.shape[2:]).clamp_min(0))


def blanked(images: Tensor, mask: Tensor | None) -> Tensor:
    """Make the hidden pixels black, even those that are NaN."""
    return images if mask is None else torch.where(mask_like(mask, images) > 0, images, 0)


def filled(images: Tensor, mask: Tensor | None) -> Tensor:
    """Replace the hidden pixels with copies of the others, so that padding misleads no enhancer or score."""
    if mask is None:
        return images
    return visible_part(blanked(images, mask), (mask_like(mask, images) > 0).float())


def shares(images: Tensor, mask: Tensor | None) -> Tensor:
    """Return each pixel's share of its image, in a shape that broadcasts to (N, 1, H · W)."""
    if mask is None:
        return images.new_ones(1, 1, 1) / (images.shape[2] * images.shape[3])
    weights = mask_like(mask, images).flatten(2)
    return weights / weights.sum(2, keepdim=True).clamp_min(torch.finfo(weights.dtype).tiny)
