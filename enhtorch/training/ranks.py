"""What the ranks of a training run need to know of each other."""

import contextlib
import datetime
from collections.abc import Callable, Iterator
from typing import Any

from torch import distributed

_TIMEOUT = datetime.timedelta(days=7)  # One rank's share of the photos can take hours longer than another's.


def rank_and_count() -> tuple[int, int]:
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank(), distributed.get_world_size()
    return 0, 1


def share_of_batch(size: int, rank: int, count: int) -> tuple[list[int], float]:
    """Return the places in a batch for one of `count` ranks, and the weight of its mean loss.

    DDP's average of the weighted gradients is then the whole batch's. A rank that is left without a place
    takes the first at a weight of 0, since it must join in that average.
    """
    places = list(range(rank, size, count))
    return places or [0], len(places) * count / size


@contextlib.contextmanager
def patient_gather() -> Iterator[Callable[[Any], list[Any]]]:
    """Yield a function that gathers each rank's value, and waits far longer than torch's half hour."""
    if (count := rank_and_count()[1]) == 1:
        yield lambda value: [value]
        return
    group: Any = distributed.new_group(timeout=_TIMEOUT)

    def gather(value: Any) -> list[Any]:
        values: list[Any] = [None] * count
        distributed.all_gather_object(values, value, group)
        return values

    gather(None)  # NCCL connects at the first call, with the usual timeout.
    yield gather
