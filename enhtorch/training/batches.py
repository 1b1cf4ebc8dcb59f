"""Batches that depend on their number and the seed alone.

So a run takes the same steps on any number of ranks and workers, whether or not it was resumed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.runtime.workers import ordered_map


@dataclass
class Batches:
    """An epoch of `make(number)`. It is no DataLoader, so Lightning does not deal it out among the ranks.

    With a `trainer`, the numbers run on from epoch to epoch, and start where that trainer stands.
    """

    make: Callable[[int], Any]
    length: int
    trainer: Any = None
    workers: int = 0

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[Any]:
        first = done = 0
        if self.trainer is not None:  # This runs at the first batch, when any checkpoint has been loaded.
            first, done = self.trainer.current_epoch * self.length, self.trainer.fit_loop.batch_idx + 1
        yield from ordered_map(self.make, range(first + done, first + self.length), self.workers)


def seed_from(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])


def generator_for(*numbers: int) -> torch.Generator:
    return torch.Generator().manual_seed(seed_from(*numbers))


class Shuffled:
    """It gives the rows of each batch, so that every epoch passes over all rows once, in a new order."""

    def __init__(self, rows: int, batch_size: int, seed: int) -> None:
        self.rows, self.batch_size, self.seed = rows, batch_size, seed
        self._epoch, self._order = -1, torch.empty(0)

    def __len__(self) -> int:
        return -(-self.rows // self.batch_size)

    def __call__(self, number: int) -> Tensor:
        epoch, step = divmod(number, len(self))
        if epoch != self._epoch:
            self._epoch, self._order = (
                epoch,
                torch.randperm(self.rows, generator=generator_for(self.seed, epoch)),
            )
        return self._order[step * self.batch_size :][: self.batch_size]


class Chances:
    """It draws rows in proportion to their weights. Unlike torch.multinomial, a draw reads few of them."""

    def __init__(self, weights: Tensor) -> None:
        self._sums = weights.double().cumsum(0)

    def draw(self, count: int, random: torch.Generator) -> Tensor:
        marks = torch.rand(count, generator=random, dtype=torch.float64) * self._sums[-1]
        return torch.searchsorted(self._sums, marks)
