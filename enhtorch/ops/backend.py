"""Which code runs where.

Every operation has a general path in plain torch. On the CPU that path waits on memory, so the
costliest loops also exist as Numba kernels, in the `cpu` folders. Tests compare the two.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

_CACHE_PIXELS = 400_000
_shortcuts_allowed = contextvars.ContextVar("shortcuts_allowed", default=True)


def takes_shortcut(tensor: Tensor) -> bool:
    """Whether the CPU kernels may work on this tensor."""
    return not torch.compiler.is_compiling() and tensor.device.type == "cpu" and _shortcuts_allowed.get()


@contextlib.contextmanager
def general_path() -> Iterator[None]:
    """Run on the CPU the code that a GPU runs."""
    token = _shortcuts_allowed.set(False)
    try:
        yield
    finally:
        _shortcuts_allowed.reset(token)


def needs_gradient(tensor: Tensor) -> bool:
    return tensor.requires_grad and torch.is_grad_enabled()


def cache_sized(images: Tensor) -> tuple[Tensor, ...]:
    """Split a CPU batch into parts that stay in the processor's cache. Other devices take it whole."""
    if not takes_shortcut(images):
        return (images,)
    per_thread = max(1, _CACHE_PIXELS // (images.shape[-2] * images.shape[-1]))
    size = per_thread * torch.get_num_threads()
    return images.split(size) if len(images) > size else (images,)


def constant(maxsize: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Cache the tensors that a function builds, for its last `maxsize` sets of arguments."""

    def decorate(build: Callable[P, T]) -> Callable[P, T]:
        # A tensor made under inference_mode could never be used in training afterwards.
        cached = functools.lru_cache(maxsize)(torch.inference_mode(False)(build))

        @functools.wraps(build)
        def lookup(*args: P.args, **kwargs: P.kwargs) -> T:
            if torch.compiler.is_compiling():
                return build(*args, **kwargs)
            return cached(*args, **kwargs)  # type: ignore[arg-type]

        return lookup

    return decorate


@constant(maxsize=64)
def vector(values: tuple[float, ...], device: torch.device) -> Tensor:
    """A constant that is copied to the device once."""
    return torch.tensor(values, dtype=torch.float32, device=device)
