"""Finding records among all the shards of one folder. It holds a few numbers for each, and reads no row."""

import functools
import hashlib
import json
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from enhtorch.errors import FileError, first_line
from enhtorch.io.images.photo import Array
from enhtorch.training.store.folders import folder_of, made_folder, rows_of_version_1
from enhtorch.training.store.rows import ROW_BITS, Rows
from enhtorch.training.store.shards import Shard, photo_id


class _Lookup:
    """It maps a 64-bit number to the first usable record that has it, by binary search."""

    def __init__(self, numbers: Array, is_usable: Array) -> None:
        records = np.flatnonzero(is_usable)
        self._numbers, firsts = np.unique(numbers[records], return_index=True)
        self._records = records[firsts]

    def __call__(self, wanted: Any) -> Any:
        """Return the record of each number, or -1."""
        wanted = np.asarray(wanted, np.uint64)
        if not len(self._numbers):
            return np.full(wanted.shape, -1)
        found = np.minimum(self._numbers.searchsorted(wanted), len(self._numbers) - 1)
        return np.where(self._numbers[found] == wanted, self._records[found], -1)


class Records:
    """The records of some shards, numbered throughout.

    Attributes:
        with_rows: it finds the record that holds a photo's rows, by the photo's id.
    """

    def __init__(self, shards: list[Shard]) -> None:
        self.shards, self._firsts = shards, np.cumsum([0, *map(len, shards)])
        self.with_rows = _Lookup(self.numbers("photo"), self._counts("rows") > 0)

    def numbers(self, column: str) -> Array:
        return _joined([shard.numbers(column) for shard in self.shards], np.uint64)

    def cell(self, column: str, record: int) -> Any:
        shard, record = self._located(record)
        return os.fsdecode(shard.cell(column, record)) if column == "path" else shard.cell(column, record)

    def rows(self, records: Array, kind: str = "rows") -> tuple[Rows, Array]:
        """Return the "rows" or the "pixels" of these records in turn, and how many each has."""
        starts = [shard.starts(kind)[:-1] + (i << ROW_BITS) for i, shard in enumerate(self.shards)]
        counts = self._counts(kind)[records]
        places = (_joined(starts, np.int64)[records] - (counts.cumsum() - counts)).repeat(counts)
        places += np.arange(len(places))
        width = max(shard.matrix(kind).shape[1] for shard in self.shards)
        return Rows(self.shards, places, range(width), kind), counts

    def rows_by_name(self, digest: str) -> dict[str, Array]:
        if (record := int(self.with_rows(photo_id(digest)))) < 0:
            return {}
        shard, record = self._located(record)
        rows = shard.matrix("rows")[shard.starts("rows")[record] :]
        return dict(zip(shard.cell("names", record).split(), rows))

    def _located(self, record: int) -> tuple[Shard, int]:
        number = self._firsts.searchsorted(record, "right") - 1
        return self.shards[number], record - self._firsts[number]

    def _counts(self, kind: str) -> Array:
        return _joined([np.diff(shard.starts(kind)) for shard in self.shards], np.int64)


class Store(Records):
    """What a cache holds for one recipe.

    Args:
        settings: all that a sample's row depends on, beside its photo and its name.
        selection: all that decides which samples a photo gets.
        also: the names of shards that must be there, even if a network drive does not list them yet.

    Attributes:
        with_key: it finds an input's record. One whose rows were lost with their shard is not found.
    """

    def __init__(
        self, cache: Path, settings: dict[str, Any], selection: Any, also: Iterable[str] = ()
    ) -> None:
        self.folder, self._old_folder = made_folder(cache, settings), folder_of(cache, settings, 1)
        self.selection = hashlib.sha256(json.dumps(selection).encode()).hexdigest()[:16]
        self._by_selection: dict[str, list[Shard]] = {}
        for name in sorted({*also, *(path.name for path in self.folder.glob("*.arrow"))}):
            if (shard := _opened(self.folder / name)) is not None:
                self._by_selection.setdefault(shard.selection, []).append(shard)
        super().__init__(self._by_selection.pop(self.selection, []))
        photos = self.numbers("photo")
        self.with_key = _Lookup(self.numbers("key"), (photos == 0) | (self.with_rows(photos) >= 0))

    def in_archives(self, keys: Array) -> Array:
        """Return one record for each stored image of these archives."""
        records = np.flatnonzero(np.isin(self.numbers("archive"), keys))
        return records[self.with_key(self.numbers("key")[records]) == records]

    def finished_archives(self) -> set[int]:
        """Return the keys of the archives that were read to their end, and have a record for each image."""
        sizes = {key: images for shard in self.shards for key, images in shard.archives.items()}
        records = self.in_archives(np.array(list(sizes), np.uint64))
        keys, counts = np.unique(self.numbers("archive")[records], return_counts=True)
        return {key for key, count in zip(keys.tolist(), counts) if count >= sizes[key]}

    def earlier_rows(self, digest: str) -> dict[str, Array]:
        """Return, by name, the rows that a photo got under other selections or from an earlier release."""
        rows = rows_of_version_1(self._old_folder, digest)
        for records in self._other_selections:
            rows |= records.rows_by_name(digest)
        return rows

    @functools.cached_property
    def _other_selections(self) -> list[Records]:
        return [Records(shards) for shards in self._by_selection.values()]


def _opened(path: Path) -> Shard | None:
    try:
        return Shard(path)
    except FileNotFoundError:
        raise FileError(path, "is missing; data.cache must be one folder that all machines share") from None
    except (OSError, KeyError, TypeError, ValueError) as error:
        cause = f"is damaged ({first_line(error)}), so its photos are measured again; you can delete it"
        warnings.warn(f"{path}: {cause}", stacklevel=1)
        return None


def _joined(arrays: list[Array], dtype: type) -> Array:
    return np.concatenate([np.empty(0, dtype), *arrays])
