"""Between images in [0, 1] and the 256 levels of 8 bits."""

import torch
from torch import Tensor

from enhtorch.ops.modes import needs_gradient


class _RoundHalfUp(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(values: Tensor) -> Tensor:
        return (values + 0.5).floor_()

    @staticmethod
    def setup_context(ctx: object, inputs: object, output: object) -> None:
        pass

    @staticmethod
    def backward(ctx: object, gradient: Tensor) -> Tensor:  # type: ignore[override]
        return gradient


def round_half_up(values: Tensor) -> Tensor:
    """Return floor(x + 0.5), as MATLAB rounds. The gradient passes as if nothing were rounded."""
    return _RoundHalfUp.apply(values) if needs_gradient(values) else _RoundHalfUp.forward(values)


def clip(values: Tensor, low: float, high: float) -> Tensor:
    """Clamp, but let a value on the bound keep its gradient in every torch, so that black can brighten."""
    clipped = values.detach().clamp(low, high)
    return torch.where(clipped == values, values, clipped) if needs_gradient(values) else clipped


def quantise(values: Tensor) -> Tensor:
    """Return the nearest level in 0..255, still as a float."""
    return round_half_up(clip(values, 0, 255))


def to_levels(images: Tensor) -> Tensor:
    """Return the 8-bit rounding of uint8 or float images, as float32 on 0..255."""
    if images.dtype == torch.uint8:
        return images.float()
    return quantise(255 * (images if images.dtype == torch.float64 else images.float())).float()


def to_bytes(images: Tensor) -> Tensor:
    return images if images.dtype == torch.uint8 else to_levels(images.detach()).to(torch.uint8)


def to_unit(images: Tensor) -> Tensor:
    """Return uint8 or float images as float32 on 0..1, without rounding."""
    return images.float().div_(255) if images.dtype == torch.uint8 else images.float()


def to_clipped_unit(images: Tensor) -> Tensor:
    return to_unit(images) if images.dtype == torch.uint8 else clip(to_unit(images), 0, 1)


def with_gradient_of(surrogate: Tensor, exact: Tensor) -> Tensor:
    """Return the value of `exact`, to the last bit, with the gradient of `surrogate`."""
    return exact.detach() + (surrogate - surrogate.detach()) if needs_gradient(surrogate) else exact.detach()
