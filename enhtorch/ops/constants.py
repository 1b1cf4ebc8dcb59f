"""Tensors that are built once for each device."""

import contextlib
import copy
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from enhtorch.ops.modes import can_keep_new_tensors, computed_once, is_capturing, is_transformed

P = ParamSpec("P")
T = TypeVar("T")
Module = TypeVar("Module", bound=torch.nn.Module)

_lock = threading.Lock()
_thread = threading.local()
_in_graphs: dict[int, Any] = {}  # A CUDA graph reads these by their address, so they are never freed.


def constant(maxsize: int) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Cache the tensors that a function builds, for its last `maxsize` sets of arguments."""

    def decorate(build: Callable[P, T]) -> Callable[P, T]:
        cache: dict[Any, T] = {}

        @functools.wraps(build)
        def lookup(*args: P.args, **kwargs: P.kwargs) -> T:
            if is_transformed() or getattr(_thread, "is_uncached", False):
                return build(*args, **kwargs)
            key = args, *kwargs.items()
            value = cache.get(key)
            if is_capturing():
                # What is built during a capture holds no values until the replay, so it is not kept.
                return build(*args, **kwargs) if value is None else _in_graphs.setdefault(id(value), value)
            if value is None:
                with torch.inference_mode(False):  # Such a tensor could never be used in training.
                    value = build(*args, **kwargs)
            with _lock:
                cache.pop(key, None)
                cache[key] = value
                if len(cache) > maxsize:
                    del cache[next(iter(cache))]
            return value

        return lookup

    return decorate


@contextlib.contextmanager
def uncached() -> Iterator[None]:
    """Build every constant anew, and keep none."""
    before, _thread.is_uncached = getattr(_thread, "is_uncached", False), True
    try:
        yield
    finally:
        _thread.is_uncached = before


@constant(maxsize=256)
def vector(values: float | tuple[Any, ...], device: torch.device) -> Tensor:
    """Return a number, or rows of them, copied to the device once."""
    if device.type == "meta":  # The compiler cannot follow a literal that is made there.
        return torch.tensor(values, dtype=torch.float32, device="cpu").to(device)
    return torch.tensor(values, dtype=torch.float32, device=device)


class KeepsCopies:
    """A mixin for a module that keeps a frozen helper outside its submodules, with a copy on each device."""

    def _copy_on(self, device: torch.device, name: str) -> Any:
        """Return the copy for this device, from the dict in the attribute `name`. A new one is kept."""
        self._keep_copy(device, name)
        copies = getattr(self, name)
        return copies[device] if device in copies else _copied(copies, device)

    # This is a method because torch 2.7 cannot pass a module as an argument to such a function.
    @computed_once
    def _keep_copy(self, device: torch.device, name: str) -> None:
        """Store the copy. torch.compile runs this while it traces, so the graph finds it on the device."""
        copies = getattr(self, name)
        if device not in copies and can_keep_new_tensors():
            copies[device] = _copied(copies, device)


def _copied(copies: dict[torch.device, Module], device: torch.device) -> Module:
    with torch.inference_mode(False):
        return copy.deepcopy(copies[torch.device("cpu")]).to(device)
