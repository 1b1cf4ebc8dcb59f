"""Tone curves as tables: (N, 256), from each input level to an output level on 0..255."""

from collections.abc import Callable

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.ops import colour
from enhtorch.ops.checks import check_images
from enhtorch.ops.histogram import LEVELS, histogram, levels, smoothed
from enhtorch.ops.modes import needs_gradient
from enhtorch.ops.rounding import clip, to_unit


def enhance_value(
    image: Tensor, curve_of: Callable[..., Tensor], parameters: dict[str, float | Tensor], validate: bool
) -> Tensor:
    """Map V through `curve_of(histogram, *parameters)`.

    The gradient in the parameters is exact. In the pixels it is that of the smoothed histogram's
    curve, since the exact curve is as jagged as the histogram.
    """
    check_images(image, values=validate, min_side=1)
    unit = clip(to_unit(image), 0, 1)
    shares = value_histogram(unit)
    values = [per_image(value, name, unit) for name, value in parameters.items()]
    enhanced = map_value(unit.detach(), curve_of(shares.detach(), *values))
    if needs_gradient(unit):
        smooth = map_value(unit, curve_of(smoothed(shares), *(value.detach() for value in values)))
        enhanced = enhanced + (smooth - smooth.detach())
    return restore(enhanced, image)


def restore(enhanced: Tensor, like: Tensor) -> Tensor:
    """Return the result as floats. uint8 images become float32, so that gradients can flow."""
    return enhanced.to(like.dtype) if like.is_floating_point() else enhanced


def per_image(parameter: float | Tensor, name: str, image: Tensor) -> Tensor:
    """Return a parameter as (N, 1)."""
    if not isinstance(parameter, Tensor):
        if not 0 <= parameter < float("inf"):
            raise InputError(f"{name} must be finite and at least 0, not {parameter}")
        return image.new_full((len(image), 1), parameter)
    if parameter.numel() not in (1, len(image)):
        raise InputError(
            f"{name} must be a number or have shape ({len(image)},), not {tuple(parameter.shape)}"
        )
    return parameter.to(image).reshape(-1, 1).expand(len(image), 1)


def value_histogram(image: Tensor) -> Tensor:
    """Return the histogram of V = max(R, G, B)."""
    return histogram(255 * colour.brightest(image))


def _neighbours(values: Tensor) -> tuple[Tensor, Tensor]:
    below = values.detach().long().clamp(0, LEVELS - 2)
    return below, values - below


def look_up(curve: Tensor, values: Tensor) -> Tensor:
    """Return the curve at each of (N, ...) values on 0..255, linear between its entries."""
    below, fraction = _neighbours(values.flatten(1))
    return torch.addcmul(curve.gather(1, below), curve.diff(dim=1).gather(1, below), fraction).view_as(values)


def push_forward(shares: Tensor, curve: Tensor) -> Tensor:
    """Return the histogram after the curve. Each level's mass is split between its two new neighbours."""
    below, fraction = _neighbours(curve)
    moved = torch.zeros_like(curve).scatter_add(1, below, shares * (1 - fraction))
    return moved.scatter_add(1, below + 1, shares * fraction)


def map_value(image: Tensor, curve: Tensor) -> Tensor:
    """Pass V = max(R, G, B) through the curve and scale the channels alike: hue and saturation stay."""
    value = 255 * colour.brightest(image)
    gain = look_up(curve, value) / value.clamp_min(1e-3)
    return clip(image * gain[:, None], 0, 1)


def limit_slope(curve: Tensor, max_slope: float) -> Tensor:
    """Return a close curve that starts at black and is nowhere steeper than `max_slope`.

    It lies midway between the nearest such curves from above and from below.
    """
    level = levels(curve.device)
    allowed = max_slope * (level - level[:, None]).abs()
    below, above = (curve[:, None] + allowed).amin(2), (curve[:, None] - allowed).amax(2)
    return torch.minimum((below + above) / 2, max_slope * level)
