"""Working on a large image in strips of rows, so that it needs little further memory."""

from collections.abc import Callable

import torch
from torch import Tensor

from enhtorch.ops.modes import is_transformed

_CACHE_PIXELS = 2**18  # A strip of this size stays in a CPU's cache.
_DEVICE_PIXELS = 2**22  # A GPU needs larger strips to keep busy.
_ROW_GRID = 16  # Strips start at multiples of this, so that the denoiser's blocks line up.


def in_strips(
    image: Tensor,
    work: Callable[[slice], Tensor],
    cpu_pixels: int = _CACHE_PIXELS,
    device_pixels: int = _DEVICE_PIXELS,
) -> Tensor:
    """Join the (N, C, rows, W) results for strips of about this many pixels of each image."""
    if torch.compiler.is_exporting():  # An exported graph serves every size, so it cannot count strips.
        return work(slice(0, image.shape[2]))
    (height, width), pixels = image.shape[2:], cpu_pixels if image.is_cpu else device_pixels
    rows = max(1, pixels // (width * _ROW_GRID)) * _ROW_GRID
    first, *others = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    part = work(first)
    if not others:
        return part
    if part.requires_grad or is_transformed():
        return torch.cat([part, *map(work, others)], 2)
    result = part.new_empty(*part.shape[:2], height, width)
    result[:, :, first] = part
    for strip in others:
        result[:, :, strip] = work(strip)
    return result
