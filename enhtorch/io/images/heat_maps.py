"""A map of errors as a picture. All such pictures share one scale, so that they can be compared."""

import io
import os

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.io.atomic import write_whole

FULL_SCALE = 32  # An error of this many levels or more gets the last colour. It is glaring by then.
# These are the colours of 0, 8, 16, 24 and 32 levels. Each is lighter than the last, so grey prints read too.
COLOURS = ((0, 0, 0), (80, 30, 140), (210, 60, 70), (250, 165, 30), (255, 255, 220))
_PALETTE = np.stack(
    [np.interp(range(256), np.linspace(0, 255, len(COLOURS)), channel) for channel in zip(*COLOURS)], 1
)


def heat_map(errors: Tensor) -> Image.Image:
    """Colour (1, H, W) errors in levels. The index into the palette is the error on that scale."""
    indices = (errors[0].detach() * (255 / FULL_SCALE)).round_().clamp_(0, 255).to("cpu", torch.uint8)
    picture = Image.fromarray(indices.numpy())
    picture.putpalette(_PALETTE.round().astype(np.uint8).tobytes())
    return picture


def write_heat_map(path: str | os.PathLike[str], errors: Tensor) -> None:
    file = io.BytesIO()
    heat_map(errors).save(file, "PNG", compress_level=1)
    write_whole(path, file.getvalue())
