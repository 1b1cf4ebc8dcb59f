"""Tables in the formats that are valid only when whole: JSON, Parquet and .xlsx."""

import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

from enhtorch.errors import FileError, first_line
from enhtorch.io.text import printable

Row = dict[str, Any]
TEXT_COLUMNS = ("path", "output", "image", "reference", "error", "verdict")
SIZE_COLUMNS = ("width", "height")
_SHEET_ROWS = 1_048_575  # Excel holds this many rows in a sheet, below its header.
_GROUP_ROWS = 65_536  # The rows of a Parquet row group, which are held in memory at once.


def storable(text: str) -> str:
    """Return text that Parquet and XML can hold. Bytes that they cannot become \\xNN."""
    if text.isprintable():
        return text
    return re.sub("[\0-\x08\x0b-\x1f\ufffe\uffff]", lambda bad: f"\\x{ord(bad[0]):02x}", printable(text))


def _storable(row: Row) -> Row:
    return {name: storable(value) if isinstance(value, str) else value for name, value in row.items()}


def _write_json(file: IO[bytes], columns: Sequence[str], rows: Iterable[Row]) -> None:
    file.write(b"[")
    for i, row in enumerate(rows):
        file.write((b",\n" if i else b"\n") + json.dumps(row).encode())
    file.write(b"\n]\n")


def _write_parquet(file: IO[bytes], columns: Sequence[str], rows: Iterable[Row]) -> None:
    import pyarrow
    from pyarrow import parquet

    kinds = dict.fromkeys(TEXT_COLUMNS, "string") | dict.fromkeys(SIZE_COLUMNS, "int64")
    schema = pyarrow.schema((name, kinds.get(name, "double")) for name in columns)
    stored = map(_storable, rows)
    with parquet.ParquetWriter(file, schema) as writer:
        while group := list(itertools.islice(stored, _GROUP_ROWS)):
            writer.write_table(pyarrow.Table.from_pylist(group, schema))


def _write_xlsx(file: IO[bytes], columns: Sequence[str], rows: Iterable[Row]) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            value = WriteOnlyCell(sheet, value)
            value.data_type = "s"  # The cell is text, and never a formula.
        return value

    workbook = openpyxl.Workbook(write_only=True)
    for i, row in enumerate(map(_storable, rows)):
        if i % _SHEET_ROWS == 0:
            sheet = workbook.create_sheet()
            sheet.append(list(columns))
        sheet.append([cell(row[name]) for name in columns])
    if not workbook.worksheets:
        workbook.create_sheet().append(list(columns))
    workbook.save(file)


WRITERS: dict[str, Callable[[IO[bytes], Sequence[str], Iterable[Row]], None]] = {
    "json": _write_json,
    "parquet": _write_parquet,
    "xlsx": _write_xlsx,
}


def sheets(path: Path, content: bytes) -> list[list[tuple[Any, ...]]]:
    """Yield the cells of each sheet of a workbook."""
    import openpyxl

    try:
        worksheets = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
        for sheet in worksheets:
            sheet.reset_dimensions()  # Some writers record a wrong size, which would cut rows off.
        return [list(sheet.values) for sheet in worksheets]
    except Exception as error:  # Damage shows as a zip, XML or key error.
        raise FileError(path, f"is damaged, or is not an .xlsx workbook ({error})") from error


def sheet_records(path: Path, content: bytes) -> Iterator[Row]:
    """Yield the rows of a workbook whose sheets each start with their header."""
    for header, *rows in filter(None, sheets(path, content)):
        yield from (dict(zip(header, itertools.chain(row, itertools.repeat(None)))) for row in rows)


def parquet_records(path: Path, content: bytes) -> list[Row]:
    import pyarrow
    from pyarrow import parquet

    try:
        return parquet.ParquetFile(pyarrow.BufferReader(content)).read(use_threads=False).to_pylist()
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise FileError(path, f"is damaged, or is not a Parquet file ({first_line(error)})") from error


def json_records(path: Path, text: str) -> list[Row]:
    """Read records from a list of objects, or from one object after another, as in JSON Lines."""
    decoder, gap, rows = json.JSONDecoder(object_pairs_hook=_without_doubles), re.compile(r"[\s\x1a]*"), []
    try:
        place = len(text) - len(text.lstrip())
        while place < len(text):
            value, end = decoder.raw_decode(text, place)
            rows += value if isinstance(value, list) else [value]
            place = gap.match(text, end).end()  # type: ignore[union-attr]
    except (ValueError, RecursionError) as error:
        raise FileError(path, f"is not valid JSON ({error})") from error
    if not all(isinstance(row, dict) for row in rows) or (len(rows) == 1 and _is_nested(rows[0])):
        raise FileError(
            path, "must hold a list of objects, one for each row; in pandas, use orient='records'"
        )
    return rows


def _without_doubles(pairs: list[tuple[str, Any]]) -> Row:
    if len(row := dict(pairs)) < len(pairs):
        raise ValueError("an object has one key twice")
    return row


def _is_nested(row: Row) -> bool:
    return any(isinstance(value, dict | list) for value in row.values())
