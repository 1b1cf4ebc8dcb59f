"""The one table reader: CSV in its many spellings, .xlsx, JSON, JSON Lines and Parquet."""

import array
import csv
import io
import itertools
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from enhtorch.errors import FileError
from enhtorch.io.atomic import read_whole
from enhtorch.io.images.photo import Array
from enhtorch.io.tables import documents
from enhtorch.io.tables.texts import CHUNK, Texts
from enhtorch.io.text import decode_marked

DELIMITERS = (",", ";", "\t", "|")
# The first keeps bytes that are not UTF-8 as they are, as file names on Linux do.
_CODE_PAGES = (
    *("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "cp936", "cp949", "cp950", "cp850", "cp437", "mac_roman"),
)
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
_PIECE = 2**16  # Lines are split off this many letters at a time, since StringIO takes 4 bytes for each.
_HEADER_ROWS = 100  # The header is among this many rows that are not empty.
Rows = Iterator[tuple[int, list[str]]]  # Each row comes with its line.


def column_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", _trimmed(name).casefold())


@dataclass
class Table:
    """Trimmed cells under a header. `lines` has each row's line in the file, for messages."""

    path: Path
    header: list[str]
    columns: list[Texts]
    lines: Array
    delimiter: str = ""

    @classmethod
    def of(cls, path: Path, header: list[str], rows: Rows, delimiter: str = "") -> "Table":
        """Build a table from rows, each of which must have a cell for each title."""
        columns, lines = [Texts() for _ in header], array.array("q")
        while chunk := list(itertools.islice(rows, CHUNK)):
            lines.extend(line for line, _ in chunk)
            for column, cells in zip(columns, zip(*(cells for _, cells in chunk))):
                column.extend(cells)
        return cls(path, header, columns, np.array(lines), delimiter)

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.header)

    def error(self, row: int, cause: str) -> FileError:
        return FileError(self.path, f"line {self.lines[row]}: {cause}")

    def select(self, rows: list[int] | Array) -> "Table":
        rows = np.asarray(rows, np.int64)
        columns = [column.select(rows) for column in self.columns]
        return Table(self.path, self.header, columns, self.lines[rows], self.delimiter)

    def texts(self, name: str, *, required: bool = False) -> Texts:
        matches = [i for i, title in enumerate(self.header) if column_key(title) == column_key(name)]
        if len(matches) != 1:
            count = "more than one" if matches else "no"
            raise FileError(
                self.path, f"has {count} column {name!r}; its columns are {', '.join(self.header)}"
            )
        cells = self.columns[matches[0]]
        if required and "" in cells:
            raise self.error(cells.index(""), f"{name} is empty")
        return cells

    def numbers(self, name: str) -> Array:
        def plain(cell: str) -> str:
            return cell.replace("\N{MINUS SIGN}", "-").removeprefix("'")

        cells, values, commas = self.texts(name, required=True), array.array("d"), []
        for row, cell in enumerate(map(plain, cells)):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(value := float(cell.replace(",", "."))):
                raise self.error(row, f"{name} must be a plain, finite number, not {cell[:40]!r}")
            values.append(value)
            if "," in cell:
                commas.append(row)
        if commas:
            could_be_thousands = self.delimiter != ";" and all(
                re.fullmatch(_THOUSANDS, plain(cells[i])) for i in commas
            )
            if could_be_thousands or any("." in cell for cell in cells):
                raise self.error(
                    commas[0],
                    f"the comma in {name} {plain(cells[commas[0]])!r} may mark decimals or thousands; "
                    "write the whole column with decimal points and no thousands separators",
                )
        return np.array(values)


def read_table(
    path: str | os.PathLike[str], keys: Collection[str], fitness: Callable[[Table], int] = lambda table: 0
) -> Table:
    """Read the table whose header is the first row to hold one of `keys`.

    A file that does not show its encoding is read in the code page with the highest `fitness`,
    such as the count of its file names that exist. Of equals, Windows-1252 comes first.
    """
    path, content = Path(path), read_whole(path)
    if content.startswith(b"PK\x03\x04"):
        return _under_header(path, (("", _as_text(rows)) for rows in documents.sheets(path, content)), keys)
    if content.startswith(b"PAR1"):
        return from_records(path, documents.parquet_records(path, content), keys)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise FileError(path, "is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
    if (text := decode_marked(path, content)) is not None:
        if re.match(r'\s*(\[\s*)?\{\s*"', text):
            return from_records(path, documents.json_records(path, text), keys)
        return from_text(path, text, keys)
    readings = {}
    for encoding in _CODE_PAGES:
        try:
            text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
            readings[encoding] = from_text(path, text, keys)
        except UnicodeDecodeError:
            continue
        except FileError:
            if encoding == _CODE_PAGES[-1] and not readings:
                raise
    best = max(readings, key=lambda encoding: (fitness(readings[encoding]), encoding != "utf-8"))
    if best != "utf-8":
        advice = "save it as UTF-8 if names look wrong"
        warnings.warn(f"{path} is not UTF-8, and was read as {best}; {advice}", stacklevel=2)
    return readings[best]


def from_text(path: Path, text: str, keys: Collection[str]) -> Table:
    delimiters = (mark for mark in DELIMITERS if mark == "," or mark in text)
    return _under_header(path, ((mark, _split(path, text, mark)) for mark in delimiters), keys)


def _trimmed(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b\x1a").strip()


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):
        end = text.find("\n", start + _PIECE) + 1 or len(text)
        yield from io.StringIO(text[start:end], newline="")
        start = end


def _split(path: Path, text: str, delimiter: str) -> Rows:
    reader = csv.reader(_lines(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error as error:
        raise FileError(path, f"line {reader.line_num}: {error}; a quote may be left open") from error


def _as_text(rows: Iterable[Iterable[Any]]) -> Rows:
    return enumerate((["" if cell is None else _trimmed(str(cell)) for cell in row] for row in rows), 1)


def from_records(path: Path, records: list[documents.Row], keys: Collection[str]) -> Table:
    """Build a table from records. In messages, a record's number stands for its line."""
    header = list(dict.fromkeys(name for record in records for name in record))
    if not any(column_key(name) in keys for name in header):
        raise FileError(path, f"has no column {' or '.join(keys)}")
    return Table.of(path, header, _as_text(map(record.get, header) for record in records))


def _under_header(path: Path, candidates: Iterator[tuple[str, Rows]], keys: Collection[str]) -> Table:
    """Read the rows, split by the delimiter that gives the widest header. A sheet has no delimiter."""
    found = []
    for delimiter, untrimmed in candidates:
        rows = ((line, cells) for line, row in untrimmed if any(cells := list(map(_trimmed, row))))
        top = list(itertools.islice(rows, _HEADER_ROWS))
        if headers := [i for i, (_, cells) in enumerate(top) if any(column_key(c) in keys for c in cells)]:
            # A title may hold a key too; the header is the fuller row.
            start = max(headers, key=lambda i: sum(map(bool, top[i][1])))
            found.append((top[start][1], itertools.chain(top[start + 1 :], rows), delimiter))
    if not found:
        raise FileError(path, f"has no header row with a column {' or '.join(keys)}")
    header, body, delimiter = max(found, key=lambda one: len(one[0]))
    if len(found) > 1 and not delimiter:
        raise FileError(
            path, f"has {len(found)} sheets with a column {' or '.join(keys)}; keep one in each file"
        )
    width = max(i for i, title in enumerate(header) if title) + 1

    def padded() -> Rows:
        for line, row in body:
            if len(row) > len(header) and any(row[len(header) :]):
                advice = f"a cell that holds {delimiter!r} needs quotes"
                raise FileError(
                    path, f"line {line}: has {len(row)} cells under a header of {width}; {advice}"
                )
            yield line, row if len(row) >= width else row + [""] * (width - len(row))

    return Table.of(path, header[:width], padded(), delimiter)


def label_key(label: str) -> str:
    """Return a key that ignores case, Unicode form, spaces and invisible characters."""
    if label.isascii():
        return " ".join(label.lower().split())
    shown = "".join(c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf")
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", shown).casefold().split())


def folded(name: str) -> str:
    """Return a key that is equal for names that Windows or macOS take for the same."""
    return unicodedata.normalize("NFC", name).casefold()
