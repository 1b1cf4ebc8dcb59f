"""Enhancers that users bring, such as a trained network."""

import hashlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from enhtorch.enhance.base import Enhancer, Tuned
from enhtorch.errors import InputError, ScoringError
from enhtorch.ops.checks import OVERSHOOT, notice_range
from enhtorch.ops.rounding import to_unit
from enhtorch.runtime.plugins import import_named, running


class CustomEnhancer(Enhancer):
    """Runs a function or a module from float (N, 3, H, W) images to images of that shape."""

    def __init__(self, function: Callable[[Tensor], Any], name: str) -> None:
        super().__init__(validate=False)
        self.function, self.name = function, name

    @torch.no_grad()
    def forward(self, image: Tensor) -> Tensor:
        colour = to_unit(image).expand(-1, 3, -1, -1).clone()
        if isinstance(self.function, nn.Module):
            self.function.to(image.device)
        with running(self.function, self.name):
            result = self.function(colour)
        if not isinstance(result, Tensor) or result.shape != colour.shape:
            found = tuple(result.shape) if isinstance(result, Tensor) else f"a {type(result).__name__}"
            raise ScoringError(f"{self.name} must give a tensor of shape {tuple(colour.shape)}, not {found}")
        if not result.isfinite().all():
            raise ScoringError(f"{self.name} gave values that are NaN or infinite")
        notice_range(self, result, "result", OVERSHOOT)
        result = to_unit(result).clamp(0, 1)
        return result if image.shape[1] == 3 else result.mean(1, keepdim=True)

    def run_settings(self) -> dict[str, Any]:
        state = self.function.state_dict() if isinstance(self.function, nn.Module) else {}
        digest = hashlib.sha256()
        for values in filter(torch.is_tensor, state.values()):
            digest.update(values.cpu().reshape(-1).view(torch.uint8).numpy().tobytes())
        return super().run_settings() | {"network": digest.hexdigest() if state else None}

    def _tune_visible(self, image: Tensor, alpha: Tensor) -> Tuned:
        return self._tune(image)


def load_enhancer(name: str) -> Enhancer:
    """Load MODULE:NAME. Unless it is one of ours as it is, its own call decides the result."""
    found = import_named(name)
    if not callable(found):
        raise InputError(f"{name} must be a function, a module or a class, not a {type(found).__name__}")
    is_ours = isinstance(found, Enhancer) and type(found).forward is Enhancer.forward
    return found if is_ours else CustomEnhancer(found, name)
