"""Reading a table part by part, so that memory does not grow with its rows."""

import csv
import io
import os
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO

from enhtorch.errors import FileError
from enhtorch.io.containers.base import naming_damage
from enhtorch.io.tables import documents
from enhtorch.io.tables.reading import Table, from_records, from_text, read_table

# A part has about this many bytes of text. A file up to this size is read whole.
PART_BYTES = 2**20
# A part of a Parquet file has this many rows.
_PART_ROWS = 2**13
_OBJECT_A_LINE = re.compile(rb'(\[\r?\n)?\{"[^\n]*\},?\r?\n')


def read_in_parts(path: Path, keys: Collection[str], fitness: Callable[[Table], int]) -> Iterator[Table]:
    """Do as `read_table`. Workbooks, UTF-16 and indented JSON can only be read whole."""
    if not os.path.isfile(path):  # noqa: PTH113
        yield read_table(path, keys, fitness)
        return
    with naming_damage(str(path)), path.open("rb") as file:
        start = file.read(PART_BYTES)
        file.seek(0)
        if start.startswith(b"PAR1"):
            yield from _of_parquet(path, file, keys)
        elif len(start) < PART_BYTES or b"\0" in start or b"\n" not in start:
            yield read_table(path, keys, fitness)
        elif _OBJECT_A_LINE.match(start):
            yield from _of_json_lines(path, file, keys)
        elif start.lstrip(b"\xef\xbb\xbf \r\n").startswith((b"[", b"{")):
            yield read_table(path, keys, fitness)
        else:
            yield from _of_csv(path, file, keys)


def _shifted(table: Table, lines: int) -> Table:
    table.lines = table.lines + lines
    return table


def _of_parquet(path: Path, file: IO[bytes], keys: Collection[str]) -> Iterator[Table]:
    from pyarrow import parquet

    table, earlier = parquet.ParquetFile(file, buffer_size=PART_BYTES, pre_buffer=False), 0
    for group in range(table.num_row_groups):
        for batch in table.iter_batches(_PART_ROWS, [group], use_threads=False):
            yield _shifted(from_records(path, batch.to_pylist(), keys), earlier)
            earlier += len(batch)


def _of_json_lines(path: Path, file: IO[bytes], keys: Collection[str]) -> Iterator[Table]:
    earlier = 0
    while lines := file.readlines(PART_BYTES):
        text = b"\n".join(line.strip(b"[],\r\n") for line in lines).decode("utf-8", "surrogateescape")
        if records := documents.json_records(path, text):
            yield _shifted(from_records(path, records, keys), earlier)
        earlier += len(records)


def _of_csv(path: Path, file: IO[bytes], keys: Collection[str]) -> Iterator[Table]:
    header, earlier = "", 0
    while content := b"".join(file.readlines(PART_BYTES)):
        is_in_quotes = content.count(b'"') % 2
        while is_in_quotes and len(content) < 2 * PART_BYTES and (line := file.readline()):
            content, is_in_quotes = content + line, (is_in_quotes + line.count(b'"')) % 2
        try:
            table = from_text(path, header + content.decode("utf-8-sig", "surrogateescape"), keys)
        except FileError as error:
            where = f"counting from line {earlier}: " if header else ""
            raise FileError(path, where + error.cause) from error
        yield _shifted(table, earlier - bool(header))
        earlier += content.count(b"\n")
        csv.writer(written := io.StringIO(), delimiter=table.delimiter).writerow(table.header)
        header = written.getvalue()
