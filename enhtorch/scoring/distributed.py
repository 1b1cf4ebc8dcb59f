"""Scoring under torchrun. The first process plans the work and writes the table."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from torch import distributed

from enhtorch.io.tables.results import Row
from enhtorch.scoring.files import FileScorer, Job

T = TypeVar("T")


@contextlib.contextmanager
def process_group() -> Iterator[int]:
    """This process's rank; 0 outside torchrun. Only rows travel, so Gloo serves every device."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield 0
        return
    distributed.init_process_group("gloo")
    try:
        yield distributed.get_rank()
    finally:
        distributed.destroy_process_group()


def _active() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def own_share(items: Iterable[T]) -> Iterator[T]:
    """Every n-th item, for each of n processes."""
    if not _active():
        return iter(items)
    return itertools.islice(items, distributed.get_rank(), None, distributed.get_world_size())


def from_all(value: T) -> list[T]:
    """Each process's value, by rank."""
    if not _active():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def shared_rows(scorer: FileScorer, jobs: Iterable[Job]) -> Iterator[Row]:
    """All rows, in order. The batches are those of a single process, so the numbers are too."""
    finished = scorer.score_runs(own_share(scorer.runs(jobs)))
    while any(turn := from_all(next(finished, []))):
        yield from itertools.chain.from_iterable(turn)
