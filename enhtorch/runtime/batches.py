"""Batches that are sized by pixels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from enhtorch.errors import ScoringError
from enhtorch.ops.modes import is_out_of_memory
from enhtorch.runtime.devices import release_memory

T = TypeVar("T")
Item = TypeVar("Item")
_MOST_IMAGES = 256


class Batch(NamedTuple):
    """Images of one size, and their places in the list that they came from.

    `references` holds (N, 3, H, W) images or (N, K) signatures, and `sources` the enhancer's inputs.
    """

    places: list[int]
    images: Tensor
    references: Tensor | None = None
    sources: Tensor | None = None

    def part(self, rows: slice) -> "Batch":
        return self._changed(self.places[rows], lambda values: values[rows])

    def to(self, device: torch.device) -> "Batch":
        return self._changed(self.places, lambda values: values.to(device, non_blocking=True))

    def _changed(self, places: list[int], change: Callable[[Tensor], Tensor]) -> "Batch":
        others = (None if values is None else change(values) for values in (self.references, self.sources))
        return Batch(places, change(self.images), *others)


def runs_of(items: Iterable[T], pixels: Callable[[T], int], budget: int) -> Iterator[list[T]]:
    """Split the items into runs, each with as many as fit in the budget, and at least one."""
    run: list[T] = []
    total = 0
    for item in items:
        size = pixels(item)
        if run and (total + size > budget or len(run) == _MOST_IMAGES):
            yield run
            run, total = [], 0
        run.append(item)
        total += size
    if run:
        yield run


def group_by_size(entries: Sequence[tuple[Any, ...]]) -> list[Batch]:
    """Group tuples of (place, image, reference, source) by size. The last two may be None or left out."""
    groups: dict[tuple[object, ...], list[tuple[Any, ...]]] = {}
    for entry in entries:
        groups.setdefault(tuple(getattr(part, "shape", None) for part in entry[1:]), []).append(entry)
    batches = []
    for group in groups.values():
        places, images, *others = zip(*group)
        stacked = (None if column[0] is None else _stacked(column) for column in others)
        batches.append(Batch(list(places), _stacked(images), *stacked))
    return batches


def _stacked(images: Sequence[Tensor]) -> Tensor:
    """Stack images of any layout as planes. A photo that is alone is copied at most once."""
    return (images[0][None] if len(images) == 1 else torch.stack(list(images))).contiguous()


def within_memory(work: Callable[[slice], Sequence[T]], count: int, first: int = 0) -> Iterator[T | None]:
    """Yield the results for `count` rows.

    A slice that does not fit is halved, down to a row, which gets None.
    """
    results: Sequence[T] | None = None
    for _ in range(2 if count == 1 else 1):  # Releasing memory may be all that a single row needs.
        try:
            results = work(slice(first, first + count))
            break
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
        release_memory()  # This is outside the handler, whose traceback would still hold the failed tensors.
    if results is not None or count == 1:
        yield from [None] if results is None else results
    else:
        yield from within_memory(work, count // 2, first)
        yield from within_memory(work, count - count // 2, first + count // 2)


def results_or_errors(
    items: list[Item], work: Callable[[list[Item]], Sequence[T]], device: torch.device
) -> Iterator[T | str]:
    """Yield each item's result, or why it has none. A batch that fails is tried again item by item."""

    def attempt(part: list[Item]) -> Sequence[T | str]:
        try:
            return work(part)
        except ScoringError as error:
            if len(part) == 1:
                return [str(error)]
        return [attempt([item])[0] for item in part]

    for result in within_memory(lambda rows: attempt(items[rows]), len(items)):
        yield f"does not fit in the memory of {device}" if result is None else result


def measured(
    measure: Callable[[Batch], Tensor], batch: Batch, device: torch.device
) -> Iterator[tuple[int, list[float] | str]]:
    """Yield each image's place and its values, or why it cannot be scored."""

    def work(rows: list[int]) -> list[list[float]]:
        return measure(batch.part(slice(rows[0], rows[-1] + 1))).tolist()

    return zip(batch.places, results_or_errors(list(range(len(batch.places))), work, device))
