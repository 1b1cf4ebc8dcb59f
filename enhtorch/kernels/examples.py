"""Arguments for each formula that has a kernel, made from any batch, and the comparison of the two.

A Triton kernel is tried on these at its first use. The tests try every kernel on them.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from enhtorch.kernels.base import Kernel, as_tuple
from enhtorch.ops.backend import backend
from enhtorch.ops.filters import Filter
from enhtorch.ops.rounding import to_levels

Arguments = tuple[Any, ...]
_VALUE_ERROR = 1e-3  # A kernel's values may differ from the formula's by this share.
_GRADIENT_ERROR = 2e-2  # Its gradient may differ by this share of the norm.


def _grey(images: Tensor) -> Tensor:
    return to_levels(images[:, 1])


def _levels(images: Tensor) -> list[Arguments]:
    return [(to_levels(images),), (to_levels(images).to(torch.uint8),)]


def _layouts(images: Tensor) -> list[Tensor]:
    """Return bytes as planes, as pixels, turned, cropped, as one grey plane, and with gaps."""
    planes = to_levels(images).to(torch.uint8).contiguous()
    pixels = planes.contiguous(memory_format=torch.channels_last)
    grey = planes[:, :1].expand(-1, 3, -1, -1)
    return [planes, pixels, pixels.mT, pixels[..., 1:-2, 3:], grey, planes.repeat(1, 1, 1, 2)[..., ::2]]


def _pairs(images: Tensor) -> list[Arguments]:
    return [(images, (images.flip(1) + images.flip(3)) / 2)]


_LOPSIDED = (0.5, -1.0, 2.0, 0.25, 0.75)
EXAMPLES: dict[str, Callable[[Tensor], list[Arguments]]] = {
    "round_pixels": lambda x: [(x,), (x[:, :1],), (to_levels(x).to(torch.uint8),)],
    "colour_statistics": _levels,
    "contrast_energies": _levels,
    "filter_along": lambda x: [
        (x, -1, Filter(_LOPSIDED, 2, 3, 2, "reflect")),
        (x[:, 0], -2, Filter(_LOPSIDED, 4, 0)),
    ],
    "filter_2d": lambda x: [(x, Filter(_LOPSIDED, 2, 3, 2, "reflect"))],
    "resample_along": lambda x: [(x, -1, 13, "cubic"), (x[:, 0], -2, 50, "linear")],
    "resized_levels": lambda x: [(layout, 19, 35) for layout in _layouts(x)],
    "step_profiles_of_bytes": lambda x: [(layout,) for layout in _layouts(x)],
    "count_levels": lambda x: [
        (_grey(x).flatten(1), None, 256),
        (_grey(x).flatten(1), x[:, 2].flatten(1) > 0.4, 256),
        (300 * x[:, 0].flatten(1), x[:, 2].flatten(1) > 0.4, 511),
    ],
    "mscn_moments": lambda x: [(_grey(x),)],
    "phase_congruency": lambda x: [(_grey(x),)],
    "median": lambda x: [(x.abs().flatten(2),), (x.abs().flatten(2)[..., 1:],)],
    "largest": lambda x: [(_grey(x) // 32, x[0, 0].numel() // 3), (x[:, 0].abs(), 7)],
    "autoregressive": lambda x: [(_grey(x),)],
    "apply_levels": lambda x: [
        (x, x[:, 0, 0, 0] / 4, 0.3 + x[:, 1, 0, -1].abs(), 0.5 + 9 * x[:, 2, -1, 0].abs())
    ],
    "add_detail": lambda x: [(x, x.flip(3) - x, x.flip(2).square(), x[..., :1, -1:].square())],
    "filter_blocks": lambda x: [(x[:, :1], x[:, 1:2] / 2, x[:, :1, :1, -1:].square() / 10)],
    "range_excess": lambda x: [(x,)],
    "colour_change": _pairs,
    "structure_change": lambda x: [*_pairs(x), (x[:, :1], x)],
}


def awkward_images(device: torch.device, height: int = 37, width: int = 53) -> Tensor:
    """Make two float images of an odd size, not contiguous, with texture, a flat patch and some overshoot."""
    noise = torch.rand(
        2, width, height, 3, generator=torch.Generator().manual_seed(0), device="cpu", dtype=torch.float32
    )
    images = (noise.cumsum(1).cumsum(2).div(9).sin() * 0.5 + 0.4 + 0.2 * noise).to(device).permute(0, 3, 2, 1)
    images[0, :, :9, :11] = 0.25
    return images


def disagreement(kernel: Kernel, images: Tensor) -> str | None:
    """Say how the kernel differs from its formula on these images, if it does."""
    for first, *others in EXAMPLES[kernel.formula.__name__](images):
        # The hooks hide this graph from activation checkpointing, which counts what a forward pass saves.
        hidden = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)
        with backend("torch"), torch.enable_grad(), hidden:
            plain = as_tuple(kernel.apply(first.detach(), *others))  # Without a gradient, other code may run.
            first = first.detach().requires_grad_(first.is_floating_point() and kernel.backward is not None)
            ours, right = as_tuple(kernel.apply(first, *others)), as_tuple(kernel.formula(first, *others))
            for actual, expected in zip((*ours, *plain), right * 2, strict=True):
                if not (error := _error(actual, expected)) <= _VALUE_ERROR:
                    return f"its values are off by {error:.2g}"
            if first.requires_grad:
                gradients = (torch.autograd.grad(_weighted(results), first)[0] for results in (ours, right))
                if not (error := _error(*gradients)) <= _GRADIENT_ERROR:
                    return f"its gradient is off by {error:.2g}"
    return None


def _weighted(results: tuple[Tensor, ...]) -> Tensor:
    """Return a sum in which each value has a weight of its own, and large values do not drown small ones."""
    total = results[0].new_zeros(())
    for values in (values for values in results if values.requires_grad):
        weights = torch.arange(values.numel(), device=values.device).float().mul(0.7).sin().add(1.5)
        total = total + (values.flatten() * weights / (values.detach().flatten().abs() + 1).round()).sum()
    return total


def _error(actual: Tensor, right: Tensor) -> float:
    """Return the relative error. A short row of different measures is judged value by value."""
    if actual.shape != right.shape:
        return float("inf")
    actual, right = actual.detach().float(), right.detach().float()
    if right.ndim <= 2:
        return float(((actual - right).abs() / right.abs().clamp_min(1e-2)).max())
    return float((actual - right).norm() / right.norm().clamp_min(1e-12))
