"""Writing Arrow rows to a Parquet file, in row groups of a bounded size."""

import contextlib
from collections.abc import Callable, Iterator
from typing import IO, Any

# A row group holds at most this many bytes, which bounds a reader's memory.
_GROUP_BYTES = 2**26
# Hugging Face keeps this many images in a row group. Tiny ones get more, or the footer would be huge.
_GROUP_ROWS = 100
_LEAST_BYTES = 2**20
# No more rows than this wait in memory, however small they are.
_MOST_ROWS = 4096


@contextlib.contextmanager
def writing_rows(file: IO[bytes], schema: Any) -> Iterator[Callable[[Any], None]]:
    """Yield a function that takes a batch of one row."""
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    group: list[Any] = []
    size = 0

    def flush() -> None:
        nonlocal size
        if group:
            writer.write_table(pyarrow.Table.from_batches(group, schema))
        group.clear()
        size = 0

    def add(row: Any) -> None:
        nonlocal size
        if row.get_total_buffer_size() > _LEAST_BYTES:  # A slice keeps the dropped rows around it alive.
            copies = [pyarrow.concat_arrays([column]) for column in row.columns]
            row = pyarrow.RecordBatch.from_arrays(copies, schema=schema)
        group.append(row)
        size += pyarrow.ipc.get_record_batch_size(row)
        if size >= _GROUP_BYTES or len(group) >= (_GROUP_ROWS if size >= _LEAST_BYTES else _MOST_ROWS):
            flush()

    with ParquetWriter(file, schema) as writer:
        yield add
        flush()
