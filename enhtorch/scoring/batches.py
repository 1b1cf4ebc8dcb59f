"""Batches that are sized by pixels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from enhtorch.ops.modes import is_out_of_memory

T = TypeVar("T")
_MOST_IMAGES = 256


class Batch(NamedTuple):
    """Images of one size, and their places in the list that they came from.

    `references` holds (N, 3, H, W) images or (N, K) signatures.
    """

    places: list[int]
    images: Tensor
    references: Tensor | None

    def halves(self) -> Iterator["Batch"]:
        for part in (slice(len(self.places) // 2), slice(len(self.places) // 2, None)):
            yield Batch(
                self.places[part],
                self.images[part],
                None if self.references is None else self.references[part],
            )

    def to(self, device: torch.device) -> "Batch":
        references = None if self.references is None else self.references.to(device, non_blocking=True)
        return Batch(self.places, self.images.to(device, non_blocking=True), references)


def default_batch_pixels(device: torch.device) -> int:
    return 1_600_000 if device.type == "cpu" else 16_000_000


def runs_of(items: Iterable[T], pixels: Callable[[T], int], budget: int) -> Iterator[list[T]]:
    """Consecutive items, as many as fit in the budget, and at least one."""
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


def group_by_size(entries: Sequence[tuple[int, Tensor, Tensor | None]]) -> list[Batch]:
    """From (place, image, reference)."""
    groups: dict[tuple[object, ...], list[tuple[int, Tensor, Tensor | None]]] = {}
    for entry in entries:
        groups.setdefault((entry[1].shape, getattr(entry[2], "shape", None)), []).append(entry)
    batches = []
    for group in groups.values():
        places, images, references = zip(*group)
        stacked = None if references[0] is None else torch.stack(references)
        batches.append(Batch(list(places), torch.stack(images), stacked))
    return batches


def within_memory(
    measure: Callable[[Batch], Tensor], batch: Batch
) -> Iterator[tuple[int, list[float] | None]]:
    """Each place and its results. A batch that does not fit is halved; an image that does not gets None."""
    try:
        results = measure(batch).tolist()
    except (RuntimeError, MemoryError) as error:
        if not is_out_of_memory(error):
            raise
        results = None  # Tried again below, where the traceback no longer holds the failed tensors.
    if results is not None:
        yield from zip(batch.places, results)
    elif len(batch.places) == 1:
        yield batch.places[0], None
    else:
        for half in batch.halves():
            yield from within_memory(measure, half)


def copied_ahead(
    groups: Iterable[tuple[T, list[Batch]]], device: torch.device
) -> Iterator[tuple[T, list[Batch]]]:
    """On CUDA, copy each group on a stream of its own while the one before it is being scored."""
    if device.type != "cuda":
        yield from groups
        return
    copying, computing, ready = torch.cuda.Stream(device), torch.cuda.current_stream(device), None
    for label, batches in groups:
        try:
            with torch.cuda.stream(copying):
                copies = [batch.to(device) for batch in batches]
        except torch.OutOfMemoryError:
            copies = batches
        if ready is not None:
            yield ready  # Its results are read back before this returns, so its memory is safe to reuse.
        computing.wait_stream(copying)
        ready = label, copies
    if ready is not None:
        yield ready
