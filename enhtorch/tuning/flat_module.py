"""A user's module as a function of one flat vector of its parameters."""

import contextlib
import functools
from collections.abc import Iterator, Mapping

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.ops.rounding import clip

Bound = Tensor | float | None
Bounds = tuple[Bound, Bound] | Mapping[str, tuple[Bound, Bound]]


class FlatModule:
    """It runs a module on copies of its parameters and buffers, so that the module never changes.

    Attributes:
        start: the (P,) trainable parameters, one after another.
        has_bad_gradient: for each of them, whether the module has given it a gradient that is not finite.
    """

    def __init__(self, module: nn.Module, device: torch.device) -> None:
        if not isinstance(module, nn.Module):
            raise InputError(f"module must be an instance of torch.nn.Module, not {module!r}")
        self.module, self.title = module, type(module).__name__
        self.trainable = {name: value for name, value in module.named_parameters() if value.requires_grad}
        if not self.trainable:
            raise InputError(
                f"{self.title} has no parameters to tune; make each setting an nn.Parameter "
                "with requires_grad=True"
            )
        state = dict(module.named_buffers()) | dict(module.named_parameters())
        for name, value in self.trainable.items():
            if value.device != device:
                raise InputError(f"{self.title}.{name} is on {value.device}, and the images are on {device}")
        self.fixed = {name: state[name].detach().clone() for name in state if name not in self.trainable}
        self.start = torch.cat([value.detach().flatten().float() for value in self.trainable.values()])
        self.has_bad_gradient = torch.zeros_like(self.start, dtype=torch.bool)
        self.first_names = _first_names(module, state)

    def by_name(self, points: Tensor) -> dict[str, Tensor]:
        """Split (..., P) points into the module's parameters, each as (..., *shape)."""
        parts = points.split([value.numel() for value in self.trainable.values()], -1)
        return {
            name: part.reshape(points.shape[:-1] + value.shape).to(value.dtype)
            for (name, value), part in zip(self.trainable.items(), parts)
        }

    def __call__(self, points: Tensor, images: Tensor) -> Tensor:
        """Render float images with one point for each, or one for all. The result is clipped to [0, 1]."""
        return clip(self.unclipped(points, images), 0, 1)

    def unclipped(self, points: Tensor, images: Tensor) -> Tensor:
        images = images.to(next(iter(self.trainable.values())).dtype)
        batches = images.chunk(len(points))
        with _evaluating(self.module):
            return torch.cat([self._rendered(point, batch) for point, batch in zip(points, batches)]).float()

    def _rendered(self, point: Tensor, images: Tensor) -> Tensor:
        if point.requires_grad:  # An image that holds a NaN is no fault of the module's.
            point.register_hook(functools.partial(self._note_gradient, ~images.isnan().any()))
        values = self.fixed | self.by_name(point)
        placed = {name: values[first] for name, first in self.first_names.items()}
        # The module gets a copy of the images, since it may work in place.
        output = torch.func.functional_call(self.module, placed, (images.clone(),), tie_weights=False)
        if not isinstance(output, Tensor) or output.ndim != 4 or len(output) != len(images):
            found = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
            raise InputError(f"{self.title} must map (N, C, H, W) images to N images, and gave {found}")
        return output

    def _note_gradient(self, counts: Tensor, gradient: Tensor) -> None:
        self.has_bad_gradient |= counts & ~gradient.isfinite()

    def check_dependence(self, image: Tensor) -> None:
        """Refuse a module whose output has no gradient in any parameter."""
        # A ramp is mixed in, because a black or white image can hide a parameter that works.
        ramp = torch.linspace(0.01, 1, image.numel(), device=image.device).view(image.shape)
        with torch.enable_grad():
            point = self.start[None].clone().requires_grad_()
            total = self.unclipped(point, (image.nan_to_num() + ramp) / 2).square().sum()
            if total.requires_grad and torch.autograd.grad(total, point)[0].any():
                return
        raise InputError(
            f"the output of {self.title} does not depend on its parameters ({', '.join(self.trainable)}): "
            "their gradient is zero. Look for .detach(), .item(), NumPy, rounding or torch.no_grad()"
        )

    def limits(self, bounds: Bounds | None) -> tuple[Tensor, Tensor]:
        """Return the lowest and the highest (P,) point."""
        named = bounds if isinstance(bounds, Mapping) else dict.fromkeys(self.trainable, bounds)
        if unknown := set(named) - set(self.trainable):
            raise InputError(f"bounds names {min(unknown)!r}; the parameters are {', '.join(self.trainable)}")
        pairs = [_limits_of(name, value, named.get(name)) for name, value in self.trainable.items()]
        low, high = (torch.cat(ends) for ends in zip(*pairs))
        return low, high


def _first_names(module: nn.Module, state: dict[str, Tensor]) -> dict[str, str]:
    """Map the name of each place that holds a tensor to the tensor's name in `state`.

    A layer that is used twice is one place. Torch would swap its weights twice, and put back the wrong ones.
    """
    names = {id(value): name for name, value in state.items()}
    return {
        name: names[id(value)]
        for prefix, layer in module.named_modules()
        for members in (layer.named_parameters, layer.named_buffers)
        for name, value in members(prefix, recurse=False, remove_duplicate=False)
    }


def _limits_of(name: str, parameter: Tensor, pair: tuple[Bound, Bound] | None) -> list[Tensor]:
    start = parameter.detach().float()
    try:
        low, high = (
            torch.as_tensor(default if end is None else end).to(start).expand_as(start)
            for end, default in zip(pair or (None, None), (-torch.inf, torch.inf), strict=True)
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"the bounds of {name} must be a pair (low, high) of numbers, or of tensors that fit its shape "
            f"{tuple(start.shape)}, not {pair!r}"
        ) from error
    if not ((low <= start) & (start <= high)).all():
        raise InputError(f"{name} starts outside its bounds {pair!r}")
    return [low.flatten(), high.flatten()]


@contextlib.contextmanager
def _evaluating(module: nn.Module) -> Iterator[None]:
    """Turn off dropout and batch statistics for a while."""
    modes = {part: part.training for part in module.modules()}
    module.eval()
    try:
        yield
    finally:
        for part, is_training in modes.items():
            part.training = is_training
