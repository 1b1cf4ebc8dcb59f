"""Colour channels of (N, 3, H, W) images on 0..255. Each result is (N, H, W)."""

import torch
from torch import Tensor

from enhtorch.ops.rounding import round_half_up

GREY_WEIGHTS = (0.298936021293775, 0.587043074451121, 0.114020904255103)


def mix(rgb: Tensor, weights: tuple[float, float, float]) -> Tensor:
    red, green, blue = rgb.unbind(1)
    return (red * weights[0]).add_(green, alpha=weights[1]).add_(blue, alpha=weights[2])


def grey(rgb: Tensor) -> Tensor:
    """The 8-bit grey image, as MATLAB's rgb2gray makes it."""
    return round_half_up(mix(rgb, GREY_WEIGHTS))


def opponents(rgb: Tensor) -> tuple[Tensor, Tensor]:
    """The yellow-blue and red-green channels."""
    red, green, blue = rgb.unbind(1)
    return (red + green).mul_(0.5).sub_(blue), red - green


def brightest(images: Tensor) -> Tensor:
    """HSV's value, max(R, G, B). Also takes one channel."""
    return images.amax(1)


def darkest(rgb: Tensor) -> Tensor:
    return rgb.amin(1)


def saturation(rgb: Tensor) -> Tensor:
    """HSV's saturation, on 0..1, and 0 for black."""
    value = brightest(rgb)
    return (value - darkest(rgb)) / value.where(value > 0, 1)


def lab(rgb: Tensor, white: tuple[float, float, float]) -> tuple[Tensor, Tensor, Tensor]:
    """CIELAB from sRGB, relative to the XYZ point `white`."""
    unit = rgb / 255
    linear = torch.where(unit <= 0.04045, unit / 12.92, ((unit + 0.055) / 1.055) ** 2.4)
    to_xyz = (
        (0.4124564, 0.3575761, 0.1804375),
        (0.2126729, 0.7151522, 0.0721750),
        (0.0193339, 0.1191920, 0.9503041),
    )
    xyz = torch.stack([mix(linear, row) / scale for row, scale in zip(to_xyz, white)])
    x, y, z = torch.where(xyz > 0.008856, xyz.clamp_min(0.008856) ** (1 / 3), (903.3 * xyz + 16) / 116)
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)
