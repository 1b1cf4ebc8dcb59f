"""Worker processes."""

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch.utils.data import DataLoader, Dataset

from enhtorch.errors import InputError
from enhtorch.ops.backend import backend, current_backend
from enhtorch.runtime.messages import MemoryFiles, Message

A = TypeVar("A")
B = TypeVar("B")
_MOST_WORKERS = 16
_AHEAD = 3  # Each worker has this many items in hand, so that none waits while a batch is scored.
_WORKER_BYTES = 600e6  # A spawned worker needs this much for torch, BIQMEDeep's backbone and a batch.


def worker_count(requested: int | None = None, most: int | None = None) -> int:
    """Return how many processes to start, for a job that can keep `most` of them busy.

    Unless a number is requested, that is one for each usable core, as far as the memory goes.
    """
    if requested is not None:
        return requested if most is None else min(requested, most)
    most = _MOST_WORKERS if most is None else min(most, _MOST_WORKERS)
    if most <= 1:
        return 0
    import joblib  # It knows the limits of containers. A short job is spared the import.

    usable = min(joblib.cpu_count(), int(_free_memory() // _WORKER_BYTES))
    share = usable // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    return min(share, most) if share > 1 else 0


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _control_groups(root: Path) -> set[Path]:
    """Return this process's control groups, and those above them."""
    groups = [Path(line.rpartition(":")[2].lstrip("/")) for line in _words(root / "proc/self/cgroup")]
    return {Path(), *groups, *(parent for group in groups for parent in group.parents)}


def _free_memory(root: Path = Path("/")) -> float:
    """Return the bytes that Linux has available, within any control group's limit.

    Elsewhere it is not known.
    """
    facts, limits = _words(root / "proc/meminfo"), [2.0**60]
    if "MemAvailable:" in facts:
        limits.append(1024 * int(facts[facts.index("MemAvailable:") + 1]))
    for group in _control_groups(root):
        for file in (group / "memory.max", "memory" / group / "memory.limit_in_bytes"):
            limits += [int(word) for word in _words(root / "sys/fs/cgroup" / file) if word.isdecimal()]
    return min(limits)


class _Calls(Dataset[Any]):
    def __init__(self, function: Callable[[Any], Any]) -> None:
        self.function, self.backend = function, current_backend()

    def __getstate__(self) -> bytes:
        import cloudpickle  # A spawned worker gets a copy, and plain pickle cannot copy a user's lambda.

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __getitem__(self, argument: Message) -> Message:
        try:
            with backend(self.backend):
                result = self.function(argument.value())
        except InputError as error:
            result = error  # Raised in a worker, it would arrive with a traceback for its message.
        return argument.answer(result)


def _unchanged(value: A) -> A:
    return value


def ordered_map(function: Callable[[A], B], items: Iterable[A], workers: int) -> Iterator[B]:
    """Do as `map`, a few items ahead, in processes of one thread each."""
    if not workers:
        yield from map(function, items)
        return
    files, failures = MemoryFiles(), list[Exception]()

    def messages() -> Iterator[Message]:
        """Yield the items as messages. An error is raised only once the items before it are finished."""
        try:
            yield from map(files.send, items)
        except Exception as error:
            failures.append(error)

    answers = DataLoader(
        _Calls(function),
        batch_size=None,
        sampler=messages(),
        collate_fn=_unchanged,
        num_workers=workers,
        prefetch_factor=_AHEAD,
        generator=torch.Generator("cpu"),  # Leaves the caller's random numbers alone.
    )
    with files:
        for result in map(files.receive, answers):
            if isinstance(result, InputError):
                raise result
            yield result
    if failures:
        raise failures[0]
