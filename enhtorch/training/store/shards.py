"""One shard of the feature store: an Arrow file with a record for each input image."""

import functools
import json
import os
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from enhtorch.io.atomic import writing_whole
from enhtorch.io.images.photo import Array

_SHARD_BYTES = 2**26  # A shard is written once it is this large. A terabyte is then 16,000 mappings.
_SHARD_RECORDS = 2**14  # It is also written at this many records, which are Python objects until then.
_SHARD_SECONDS = 300  # It is also written at this age, so a kill loses no more work than that.
_COLUMNS = {
    "key": "uint64",
    "archive": "uint64",
    "path": "binary",
    "digest": "string",
    "error": "string",
    "names": "string",
    "photo": "uint64",
}


class Record(NamedTuple):
    """What became of one input image.

    Attributes:
        key: it identifies the input without reading it.
        archive: the key of the archive that holds it, or 0.
        digest: it identifies the content. It is empty if there is an `error`.
        names: of its samples. There are none if another record has the rows of the same content.
        rows: the float32 row of each sample.
        pixels: a small copy of the photo, for a network that trains on pixels.
    """

    key: int
    archive: int
    path: str
    digest: str = ""
    error: str | None = None
    names: Sequence[str] = ()
    rows: Array = np.empty((0, 0), np.float32)
    pixels: Array = np.empty((0, 0), np.uint8)


def photo_id(digest: str) -> int:
    """Return the number that stands for a digest in an index. Numbers and digests sort alike."""
    return int(digest[:16] or "0", 16)


class Shard:
    """A shard, mapped into memory. It is pickled as its path, so a worker maps it too.

    Attributes:
        selection: it identifies which samples its photos were given.
        archives: the number of images in each archive that was read to its end, by the archive's key.
    """

    def __init__(self, path: Path) -> None:
        import pyarrow as pa

        with pa.memory_map(str(path)) as file:  # The mapping outlives the file's descriptor.
            self.path, self._records = path, pa.ipc.open_file(file).get_batch(0)
        facts = json.loads(self._records.schema.metadata[b"enhtorch"])
        self.selection, self.archives = facts["selection"], dict(facts["archives"])

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.path,)

    def __len__(self) -> int:
        return len(self._records)

    def numbers(self, column: str) -> Array:
        return self._records[column].to_numpy()

    def cell(self, column: str, record: int) -> Any:
        return self._records[column][record].as_py()

    def starts(self, column: str) -> Array:
        """Return where each record's rows start in `matrix`, and where the last one's end."""
        return self._records[column].offsets.to_numpy()

    def matrix(self, column: str) -> Array:
        """Return the "rows" or the "pixels" of all records, with no copy."""
        return self._matrices[column]

    @functools.cached_property
    def _matrices(self) -> dict[str, Array]:
        lists = {column: self._records[column].values for column in ("rows", "pixels")}
        return {name: one.values.to_numpy().reshape(-1, one.type.list_size) for name, one in lists.items()}


class ShardWriter:
    """It gathers records, and writes them as shards that appear whole or not at all.

    Attributes:
        written: the paths of the shards so far.
    """

    def __init__(self, folder: Path, selection: str) -> None:
        self.folder, self.selection = folder, selection
        self.written: list[Path] = []
        self._start()

    def _start(self) -> None:
        self._records: list[Record] = []
        self._archives: dict[int, int] = {}
        self._bytes, self._due = 0, time.monotonic() + _SHARD_SECONDS

    def add(self, record: Record) -> None:
        # The arrays may lie in a worker's message, which should not be kept alive.
        self._records.append(record._replace(rows=record.rows.copy(), pixels=record.pixels.copy()))
        self._bytes += record.rows.nbytes + record.pixels.nbytes
        is_full = self._bytes >= _SHARD_BYTES or len(self._records) >= _SHARD_RECORDS
        if is_full or time.monotonic() > self._due:
            self.flush()

    def add_archive(self, key: int, images: int) -> None:
        self._archives[key] = images

    def flush(self) -> None:
        import pyarrow as pa

        records, facts = self._records, {"selection": self.selection, "archives": [*self._archives.items()]}
        self._start()
        if not records and not facts["archives"]:
            return
        batch = _as_arrow(records).replace_schema_metadata({"enhtorch": json.dumps(facts)})
        path = self.folder / f"{time.time_ns()}-{os.urandom(4).hex()}.arrow"
        with writing_whole(path) as file, pa.ipc.new_file(file, batch.schema) as writer:
            writer.write_batch(batch)
        self.written.append(path)


def _as_arrow(records: list[Record]) -> Any:
    import pyarrow as pa

    cells: dict[str, Any] = {name: [record[i] for record in records] for i, name in enumerate(Record._fields)}
    cells["path"] = [os.fsencode(record.path) for record in records]
    cells["names"] = [" ".join(record.names) for record in records]
    cells["photo"] = [photo_id(record.digest) for record in records]
    columns = {name: pa.array(cells[name], kind) for name, kind in _COLUMNS.items()}
    columns["rows"] = _lists_of_rows([record.rows for record in records], np.float32)
    columns["pixels"] = _lists_of_rows([record.pixels for record in records], np.uint8)
    return pa.RecordBatch.from_pydict(columns)


def _lists_of_rows(matrices: list[Array], dtype: type) -> Any:
    import pyarrow as pa

    filled = [matrix for matrix in matrices if len(matrix)]
    values = np.concatenate(filled or [np.empty((0, 1), dtype)])
    rows = pa.FixedSizeListArray.from_arrays(values.ravel(), values.shape[1])
    return pa.LargeListArray.from_arrays(np.cumsum([0, *map(len, matrices)]), rows)
