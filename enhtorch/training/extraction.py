"""Filling the feature store with every worker, device and rank, and finding the photos in it."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from enhtorch.errors import FileError, InputError
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.images.photo import Array
from enhtorch.io.retries import NOT_FETCHED
from enhtorch.runtime.progress import progress
from enhtorch.training.inputs import Inputs
from enhtorch.training.measuring import Measurer
from enhtorch.training.ranks import patient_gather, rank_and_count
from enhtorch.training.recipes import Recipe
from enhtorch.training.store.index import Store
from enhtorch.training.store.rows import Rows
from enhtorch.training.store.shards import ShardWriter

_CHUNK_SAMPLES = 2**13  # Labels are computed for about this many samples at a time.


class Chunk(NamedTuple):
    """All samples of some photos. Each has its row, its name and the number of its photo."""

    rows: Array
    names: list[str]
    photos: Array


class Photos:
    """The distinct photos of some inputs, in an order that depends on their content alone.

    So a photo that is there twice cannot land on both sides of a split, and neither the kind of container
    nor the number of ranks changes a result.

    Attributes:
        ids: a hash of each photo's content.
        of_paths: the number of each path's photo. It is -1 for an archive, and for what could not be read.
        rows: the rows of each photo's samples in turn.
        counts: how many samples each has.
    """

    def __init__(self, store: Store, of_paths: Array, in_archives: Array) -> None:
        ids, records = store.numbers("photo"), np.concatenate([of_paths[of_paths >= 0], in_archives])
        records = records[ids[records] != 0]
        self.ids, firsts = np.unique(ids[records], return_index=True)
        self._store, self._inputs = store, records[firsts]
        if not len(records):
            return
        is_read = (of_paths >= 0) & (ids[of_paths] != 0)
        self.of_paths = np.where(is_read, self.ids.searchsorted(ids[of_paths]), -1)
        self._records = store.with_rows(self.ids)
        self.rows, self.counts = store.rows(self._records)

    def __len__(self) -> int:
        return len(self.ids)

    @functools.cached_property
    def pixels(self) -> Rows:
        return self._store.rows(self._records, "pixels")[0]

    def paths(self, photos: Array) -> list[str]:
        return [self._store.cell("path", record) for record in self._inputs[photos]]

    def chunks(self, columns: slice | Sequence[int] = slice(None)) -> Iterator[Chunk]:
        rows, step, done = self.rows.with_columns(columns), max(1, _CHUNK_SAMPLES // self.counts.max()), 0
        for photos in np.split(np.arange(len(self)), range(step, len(self), step)):
            names = " ".join(self._store.cell("names", record) for record in self._records[photos]).split()
            yield Chunk(rows[done : done + len(names)].numpy(), names, photos.repeat(self.counts[photos]))
            done += len(names)


class Extractor(NamedTuple):
    """Where features are kept, and what measures them."""

    cache: Path
    device: torch.device
    workers: int

    def photos(self, recipe: Recipe, paths: Sequence[str]) -> Photos:
        """Measure what the cache lacks. An image that cannot be read is named and skipped."""
        inputs, store = Inputs(paths), Store(self.cache, recipe.settings, recipe.selection)
        with patient_gather() as gather:
            shards, failures = zip(*gather(self._measure_own_share(recipe, inputs, store)))
        if failure := next(filter(None, failures), None):
            raise failure
        store = Store(self.cache, recipe.settings, recipe.selection, [name for own in shards for name in own])
        of_paths, in_archives = store.with_key(inputs.keys), store.in_archives(inputs.keys[inputs.is_archive])
        if rank_and_count()[0] == 0:
            _name_skipped_members(store, inputs, of_paths, in_archives)
        if not len(photos := Photos(store, of_paths, in_archives)):
            others = f" or the {len(paths) - 1} other inputs" * (len(paths) > 1)
            raise InputError(f"no photo can be read from {paths[0]}{others}")
        return photos

    def _measure_own_share(
        self, recipe: Recipe, inputs: Inputs, store: Store
    ) -> tuple[list[str], FileError | None]:
        """Return the names of the new shards, and the error of any archive that could not be fetched."""
        writer, failure = ShardWriter(store.folder, store.selection), None
        unread = inputs.unread(store, writer.add_archive)
        records = Measurer(recipe, store, self.device).records(unread, self.workers)
        try:
            for record in progress(records, None, "features") if rank_and_count()[0] == 0 else records:
                if record.error is None or record.archive:
                    writer.add(record)
                elif archive_ending(record.path) and record.error.startswith(NOT_FETCHED):
                    failure = FileError(record.path, f"{record.error}; run again to go on from here")
                else:  # It is not stored, so the next run tries it again.
                    _warn_skipped(record.path, record.error)
        finally:
            writer.flush()
        return [path.name for path in writer.written], failure


def _name_skipped_members(store: Store, inputs: Inputs, of_paths: Array, in_archives: Array) -> None:
    records = np.concatenate([of_paths[of_paths >= 0], in_archives])
    for record in np.unique(records[store.numbers("photo")[records] == 0]):
        _warn_skipped(store.cell("path", record), store.cell("error", record))
    for i in np.flatnonzero(inputs.is_member & (of_paths < 0)):
        _warn_skipped(inputs.paths[int(i)], "is not in that archive")


def _warn_skipped(path: str, cause: str) -> None:
    warnings.warn(f"skipped {path}: {cause}", stacklevel=1)
