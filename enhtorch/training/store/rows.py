"""Matrices that stay on disk, of which training reads a batch or a chunk at a time."""

import dataclasses
import itertools
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError
from enhtorch.io.images.photo import Array
from enhtorch.training.store.shards import Shard

ROW_BITS = 32  # A row's place has its shard's number above this many bits, and its own number below.
_CHUNK_VALUES = 2**21  # A pass over all rows reads this many values at a time.
_CHUNK_ROWS = 2**12  # It reads no more rows than this, since a head widens each to hundreds of values.
_SAMPLE_VALUES = 3 * 10**7  # Ranges, centres and principal components come from at most this many values.
_SAMPLE_ROWS = 10**5  # They come from at most this many rows.


@dataclasses.dataclass(frozen=True)
class Rows:
    """Some rows of the shards' matrices. Indexing reads them; every other method only makes a new view.

    Attributes:
        places: the place of each row. They are all that it holds in memory, at 8 bytes a row.
        columns: the numbers of the columns that it shows.
        kind: "rows" or "pixels".
        beside: as many rows, whose columns follow these.
    """

    shards: Sequence[Shard]
    places: Array
    columns: Sequence[int]
    kind: str = "rows"
    beside: "Rows | None" = None

    def __len__(self) -> int:
        return len(self.places)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self.columns) + (0 if self.beside is None else self.beside.shape[1])

    def __getitem__(self, index: slice | Tensor | Array) -> Tensor:
        numbers, rows = np.divmod(self.places[_as_index(index)], 1 << ROW_BITS)
        values = np.empty((len(rows), len(self.columns)), np.uint8 if self.kind == "pixels" else np.float32)
        order = numbers.argsort(kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(rows) else ():
            values[part] = self._read(self.shards[numbers[part[0]]].matrix(self.kind), rows[part])
        own = torch.from_numpy(values)
        return own if self.beside is None else torch.cat([own, self.beside[index]], 1)

    def _read(self, matrix: Array, rows: Array) -> Array:
        if isinstance(self.columns, range):
            return matrix[rows, self.columns.start : self.columns.stop]
        return matrix[rows[:, None], self.columns]

    def select(self, index: slice | Tensor | Array) -> "Rows":
        beside = None if self.beside is None else self.beside.select(index)
        return dataclasses.replace(self, places=self.places[_as_index(index)], beside=beside)

    def with_columns(self, columns: slice | Sequence[int]) -> "Rows":
        kept = self.columns[columns] if isinstance(columns, slice) else [self.columns[i] for i in columns]
        return dataclasses.replace(self, columns=kept, beside=None)

    def side_by_side(self, other: "Rows") -> "Rows":
        return dataclasses.replace(self, beside=other)

    def followed_by(self, other: "Rows") -> "Rows":
        places = np.concatenate([self.places, other.places + (len(self.shards) << ROW_BITS)])
        return dataclasses.replace(self, shards=[*self.shards, *other.shards], places=places)

    def chunks(self) -> Iterator[Tensor]:
        step = max(1, min(_CHUNK_ROWS, _CHUNK_VALUES // self.shape[1]))
        return (self[first : first + step] for first in range(0, max(1, len(self)), step))

    @torch.no_grad()
    def map(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """Return a function's values for all rows. It should give few values for each."""
        return torch.cat([function(chunk) for chunk in self.chunks()])

    def few(self) -> "Rows":
        """Return all rows if they fit in a fixed amount of memory, or else evenly spaced ones that do."""
        count = min(len(self), _SAMPLE_ROWS, _SAMPLE_VALUES // self.shape[1])
        return self.select(np.arange(count) * len(self) // max(1, count))

    def sample(self) -> Tensor:
        return self.few()[:]


def _as_index(index: slice | Tensor | Array) -> Any:
    return index.numpy() if isinstance(index, Tensor) else index


def mapped(folder: Path, shape: tuple[int, ...], dtype: Any) -> Tensor:
    """Return zeros that lie in a nameless temporary file, and so take no memory of the process's own."""
    if not math.prod(shape):
        return torch.from_numpy(np.zeros(shape, dtype))
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            return torch.from_numpy(np.memmap(file, dtype, "w+", shape=shape))
    except OSError as error:
        raise FileError(folder, f"cannot be written: {error.strerror or error}") from error


def stacked_on_disk(folder: Path, count: int, chunks: Iterable[Sequence[Array]]) -> list[Tensor]:
    """Join the chunks' first arrays into one `mapped` tensor of `count` rows, and likewise the others."""
    chunks = iter(chunks)
    first, done = next(chunks), 0
    wholes = [mapped(folder, (count, *part.shape[1:]), part.dtype) for part in first]
    for chunk in itertools.chain([first], chunks):
        for whole, part in zip(wholes, chunk):
            whole.numpy()[done : done + len(part)] = part
        done += len(chunk[0])
    return wholes


def selected_on_disk(folder: Path, values: Tensor, rows: Tensor) -> Tensor:
    """Return `values[rows]` as a `mapped` tensor."""
    return stacked_on_disk(folder, len(rows), ([values[part].numpy()] for part in rows.split(_CHUNK_ROWS)))[0]


class Memoised:
    """A function of some rows. Each row's values are computed when it is first read, and kept on disk."""

    def __init__(self, folder: Path, rows: Rows, function: Callable[[Tensor], Tensor]) -> None:
        self.rows, self.function = rows, function
        self.values = mapped(folder, (len(rows), rows.select(slice(1)).map(function).shape[1]), np.float32)
        self.is_known = torch.zeros(len(rows), dtype=torch.bool)

    def __getitem__(self, index: Tensor) -> Tensor:
        if len(new := index[~self.is_known[index]].unique()):
            with torch.autocast("cpu", enabled=False):
                self.values[new], self.is_known[new] = self.rows.select(new).map(self.function), True
        return self.values[index]
