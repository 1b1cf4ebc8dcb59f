"""A photo, its dark and its washed-out copy, and a way to put bars around them."""

import torch
from support import byte, small
from torch.nn import functional as F

PHOTO = small("coffee", 2)
NIGHT = byte(
    36 * (PHOTO / 255) ** 1.4 + 2 * torch.randn(PHOTO.shape, generator=torch.Generator().manual_seed(0))
)
WASHED = byte(90 + PHOTO / 2)


def framed(image, sides, colour):
    """`sides` is left, right, top, bottom."""
    return torch.cat([F.pad(plane, sides, value=own) for plane, own in zip(image.split(1, 1), colour)], 1)
