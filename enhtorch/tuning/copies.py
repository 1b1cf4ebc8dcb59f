"""The reduced copies of a module's input on which `tune` searches. The constants are ours."""

import torch
from torch import Tensor

from enhtorch.ops.checks import is_picture
from enhtorch.ops.resize import resize
from enhtorch.ops.rounding import to_unit
from enhtorch.tuning.flat_module import FlatModule

_NEARLY_ZERO = 1e-6  # It stands for 0, where a power has no finite gradient. No picture shows the difference.
_CELLS = 8  # Two outputs are compared by their mean colours on a grid of this side.
_MOST_CHANGE = 0.05  # A module may be given a copy if its output then changes by no more than this share.


def as_input(images: Tensor) -> Tensor:
    """Return the floats that a module gets. Radiance and RAW data may have any range, and are not clipped."""
    unit = to_unit(images.detach())
    return unit.clamp(0, 1) if is_picture(unit) else unit


def reduced(images: Tensor, side: int | None) -> Tensor:
    """Return float images whose short side is at most `side`. No value leaves the range of its neighbours."""
    factor = 1 if side is None else side / min(images.shape[2:])
    if factor >= 1:
        return images
    return resize(images, round(images.shape[2] * factor), round(images.shape[3] * factor), "linear")


def copy_for(render: FlatModule, inputs: Tensor, output: Tensor, side: int | None) -> Tensor:
    """Return the inputs at this side, or as they are if the module needs them so.

    Reducing blends a Bayer mosaic to grey, and some networks take only some sizes. So the module must give
    about its known `output` for the copy too.
    """
    copy = reduced(inputs, side)
    if copy is not inputs and not _gives(render, copy, output):
        copy = inputs
    return torch.where(copy == 0, _NEARLY_ZERO, copy)


def _gives(render: FlatModule, copy: Tensor, output: Tensor) -> bool:
    try:
        trial = render(render.start[None], copy)
    except (RuntimeError, AssertionError, ValueError):  # These are the ways to refuse a size.
        return False
    ours, right = (resize(images, _CELLS, _CELLS, "linear").nan_to_num() for images in (trial, output))
    return bool((ours - right).abs().mean() <= _MOST_CHANGE * right.mean() + 1 / 255)
