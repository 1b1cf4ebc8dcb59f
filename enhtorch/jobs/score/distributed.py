"""Scoring under torchrun. The first process plans the work and writes the table."""

import contextlib
import itertools
import os
import time
from collections.abc import Iterable, Iterator
from typing import Any, TypeVar

from torch import distributed

from enhtorch.errors import InputError
from enhtorch.io.tables.results import Row
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job

T = TypeVar("T")


@contextlib.contextmanager
def process_group() -> Iterator[int]:
    """Join torchrun's process group, and yield this rank, or 0. Only rows are sent, so Gloo is enough."""
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield 0
        return
    distributed.init_process_group("gloo")
    try:
        yield distributed.get_rank()
    finally:
        # Gloo's threads need the GIL to free the last tensors, and torch 2.7 holds it while it joins them.
        time.sleep(0.2)
        distributed.destroy_process_group()


def _active() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def share_of_this_process(items: Iterable[T]) -> Iterator[T]:
    """Return this rank's share of the items, which is every n-th of n ranks."""
    if not _active():
        return iter(items)
    return itertools.islice(items, distributed.get_rank(), None, distributed.get_world_size())


def from_all(value: T) -> list[T]:
    """Gather each process's value, by rank."""
    if not _active():
        return [value]
    values: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(values, value)
    return values


def shared_rows(scorer: FileScorer, jobs: Iterable[Job]) -> Iterator[Row]:
    """Score rank 0's jobs on all ranks, and yield the rows in order. The batches are as in one process."""
    if not _active():
        yield from scorer.rows(jobs)
        return
    # All ranks must ask for runs at the same moments, so all must read equally far ahead.
    kinds, workers, budgets = zip(*from_all((scorer.device.type, scorer.workers, scorer.budget)))
    if len(set(kinds)) > 1:
        raise InputError(
            f"the processes are on {' and '.join(sorted(set(kinds)))}; give all the same --device"
        )
    scorer.workers, scorer.budget = min(workers), min(budgets)
    for rows in scorer.score_runs(_dealt(scorer.runs(jobs))):
        yield from itertools.chain.from_iterable(from_all(rows))


def _dealt(runs: Iterator[list[Job]]) -> Iterator[list[Job]]:
    """Yield this rank's runs of jobs. Rank 0 sends one to each rank in turn, and the last may be empty."""
    count = distributed.get_world_size()
    while True:
        hands: list[Any] | None = None
        if distributed.get_rank() == 0:
            turn = list(itertools.islice(runs, count))
            hands = turn + [[] if turn else None] * (count - len(turn))
        received: list[Any] = [None]
        distributed.scatter_object_list(received, hands)
        if received[0] is None:
            return
        yield received[0]
