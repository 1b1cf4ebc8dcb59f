"""Colour channels of (N, 3, H, W) images on 0..255. Each result is (N, H, W)."""

import torch
from torch import Tensor

from enhtorch.ops.constants import vector
from enhtorch.ops.modes import waits_on_launches
from enhtorch.ops.rounding import round_half_up

GREY_WEIGHTS = (0.298936021293775, 0.587043074451121, 0.114020904255103)
OPPONENTS = ((0.5, 0.5, -1.0), (1.0, -1.0, 0.0))  # These are the yellow-blue and the red-green axis.
_TO_XYZ = (
    (0.4124564, 0.3575761, 0.1804375),
    (0.2126729, 0.7151522, 0.0721750),
    (0.0193339, 0.1191920, 0.9503041),
)
_LAB_KNEE = (6 / 29) ** 3


def mix(rgb: Tensor, weights: tuple[float, ...]) -> Tensor:
    red, green, blue = rgb.unbind(1)
    return (red * weights[0]).add_(green, alpha=weights[1]).add_(blue, alpha=weights[2])


def mixes(rgb: Tensor, rows: tuple[tuple[float, float, float], ...]) -> Tensor:
    """Return several weighted sums of the channels at once: (N, len(rows), H, W)."""
    if not waits_on_launches(rgb):
        return torch.stack([mix(rgb, row) for row in rows], 1)
    return (rgb[:, None] * vector(rows, rgb.device)[..., None, None]).sum(2)


def grey(rgb: Tensor) -> Tensor:
    """Return the 8-bit grey image, as MATLAB's rgb2gray makes it."""
    return round_half_up(mix(rgb, GREY_WEIGHTS))


def luma_y(rgb: Tensor) -> Tensor:
    """Return the Y of YCbCr, on 16..235, as MATLAB's rgb2ycbcr makes it before it rounds."""
    return mix(rgb, (65.481 / 255, 128.553 / 255, 24.966 / 255)) + 16


def opponents(rgb: Tensor) -> tuple[Tensor, Tensor]:
    """Return the yellow-blue and red-green channels."""
    red, green, blue = rgb.unbind(1)
    return (red + green).mul_(0.5).sub_(blue), red - green


def brightest(images: Tensor) -> Tensor:
    """Return HSV's value, max(R, G, B). It also takes a single channel."""
    return images.amax(1)


def darkest(rgb: Tensor) -> Tensor:
    return rgb.amin(1)


def darkest_grey_brightest(rgb: Tensor) -> Tensor:
    """Return min(R, G, B), the grey and max(R, G, B), as (N, 3, H, W)."""
    return torch.stack([darkest(rgb), mix(rgb, GREY_WEIGHTS), brightest(rgb)], 1)


def saturation(rgb: Tensor) -> Tensor:
    """Return HSV's saturation on 0..1, which is 0 for black."""
    value = brightest(rgb)
    return (value - darkest(rgb)) / value.where(value > 0, 1)


def linear_light(rgb: Tensor) -> Tensor:
    """Undo sRGB's curve, giving 0..1. Bytes are looked up, which is faster than the power."""
    if rgb.dtype == torch.uint8:
        return (
            linear_light(torch.arange(256.0, device=rgb.device))
            .index_select(0, rgb.flatten().int())
            .view(rgb.shape)
        )
    unit = rgb.float() / 255
    return torch.where(unit <= 0.04045, unit / 12.92, ((unit + 0.055) / 1.055) ** 2.4)


def lab(rgb: Tensor, white: tuple[float, float, float]) -> tuple[Tensor, Tensor, Tensor]:
    """Convert sRGB to CIELAB, relative to the XYZ point `white`."""
    linear = linear_light(rgb)
    x, y, z = (_lab_curve(mix(linear, tuple(w / scale for w in row))) for row, scale in zip(_TO_XYZ, white))
    return 116 * y - 16, 500 * (x - y), 200 * (y - z)


def _lab_curve(values: Tensor) -> Tensor:
    """Return the cube root, and below the knee its tangent there."""
    above = values.clamp_min(_LAB_KNEE)
    return above.log().div_(3).exp().add(values - above, alpha=903.3 / 116)
