"""Worker processes and devices."""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset

from enhtorch.errors import InputError

A = TypeVar("A")
B = TypeVar("B")
_MOST_WORKERS = 16


def default_workers() -> int:
    """One for each core that this process can count on. With one core, the process works alone."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return min(share, _MOST_WORKERS) if share > 1 else 0


class _Calls(Dataset[Any]):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function = function

    def __getitem__(self, argument: Any) -> Any:
        try:
            return self.function(argument)
        except InputError as error:
            return error  # Raised in a worker, it would arrive with a traceback for its message.


def _unchanged(value: A) -> A:
    return value


def ordered_map(
    function: Callable[[A], B], items: Iterable[A], workers: int, pin: bool = False
) -> Iterator[B]:
    """`map`, a few items ahead, in one-thread processes. Tensors come in pinned memory if `pin`."""
    results = DataLoader(
        _Calls(function),
        batch_size=None,
        sampler=items,
        collate_fn=_unchanged,
        num_workers=workers,
        prefetch_factor=(2 if pin else 4) if workers else None,
        pin_memory=pin,
        generator=torch.Generator(),  # Leaves the caller's random numbers alone.
    )
    for result in results:
        if isinstance(result, InputError):
            raise result
        yield result


def pick_device(name: str | torch.device | None = None) -> torch.device:
    """The named device, or else this process's GPU, or else the CPU."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"the device {name} cannot be used: {str(error).splitlines()[0]}") from error
    return device
