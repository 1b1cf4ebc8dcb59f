"""The one table reader: CSV in its many spellings, .xlsx, JSON, JSON Lines and Parquet."""

import csv
import io
import math
import os
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from enhtorch.errors import FileError
from enhtorch.io.atomic import read_whole
from enhtorch.io.tables import documents
from enhtorch.io.text import decode_marked

DELIMITERS = (",", ";", "\t", "|")
# The first keeps bytes that are not UTF-8 as they are, as file names on Linux do.
_CODE_PAGES = (
    *("utf-8", "cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "cp936", "cp949", "cp950", "cp850", "cp437", "mac_roman"),
)
_NUMBER = r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?"
_THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"
Rows = list[tuple[int, list[str]]]


def column_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", _trimmed(name).casefold())


@dataclass
class Table:
    """Trimmed cells under a header. `lines` has each row's line in the file, for messages."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str = ""

    def __contains__(self, name: str) -> bool:
        return column_key(name) in map(column_key, self.header)

    def error(self, row: int, cause: str) -> FileError:
        return FileError(self.path, f"line {self.lines[row]}: {cause}")

    def select(self, rows: list[int]) -> "Table":
        return Table(
            self.path,
            self.header,
            [self.rows[i] for i in rows],
            [self.lines[i] for i in rows],
            self.delimiter,
        )

    def texts(self, name: str, *, required: bool = False) -> list[str]:
        matches = [i for i, title in enumerate(self.header) if column_key(title) == column_key(name)]
        if len(matches) != 1:
            count = "more than one" if matches else "no"
            raise FileError(
                self.path, f"has {count} column {name!r}; its columns are {', '.join(self.header)}"
            )
        cells = [row[matches[0]] for row in self.rows]
        if required and "" in cells:
            raise self.error(cells.index(""), f"{name} is empty")
        return cells

    def numbers(self, name: str) -> list[float]:
        cells = [
            cell.replace("\N{MINUS SIGN}", "-").removeprefix("'") for cell in self.texts(name, required=True)
        ]
        for row, cell in enumerate(cells):
            if not re.fullmatch(_NUMBER, cell) or not math.isfinite(float(cell.replace(",", "."))):
                raise self.error(row, f"{name} must be a plain, finite number, not {cell[:40]!r}")
        if commas := [row for row, cell in enumerate(cells) if "," in cell]:
            could_be_thousands = self.delimiter != ";" and all(
                re.fullmatch(_THOUSANDS, cells[i]) for i in commas
            )
            if could_be_thousands or any("." in cell for cell in cells):
                raise self.error(
                    commas[0],
                    f"the comma in {name} {cells[commas[0]]!r} may mark decimals or thousands; "
                    "write the whole column with decimal points and no thousands separators",
                )
        return [float(cell.replace(",", ".")) for cell in cells]


def read_table(
    path: str | os.PathLike[str], keys: Collection[str], fitness: Callable[[Table], int] = lambda table: 0
) -> Table:
    """Read the table whose header is the first row to hold one of `keys`.

    A file that does not show its encoding is read in the code page with the highest `fitness`,
    such as the count of its file names that exist. Of equals, Windows-1252 comes first.
    """
    path, content = Path(path), read_whole(path)
    if content.startswith(b"PK\x03\x04"):
        return _under_header(path, map(_as_text, documents.sheets(path, content)), keys)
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
    warnings.warn(
        f"{path} is not UTF-8, and was read as {best}; save it as UTF-8 if names look wrong", stacklevel=2
    )
    return readings[best]


def from_text(path: Path, text: str, keys: Collection[str]) -> Table:
    return _under_header(path, _splittings(path, text), keys)


def _trimmed(cell: str) -> str:
    return cell.strip().strip("\ufeff\u200b\x1a").strip()


def _splittings(path: Path, text: str) -> Iterator[tuple[str, Rows]]:
    for delimiter in (mark for mark in DELIMITERS if mark == "," or mark in text):
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise FileError(path, f"line {reader.line_num}: {error}; a quote may be left open") from error
        yield delimiter, rows


def _as_text(rows: Iterable[Iterable[Any]]) -> tuple[str, Rows]:
    return "", list(enumerate((["" if cell is None else str(cell) for cell in row] for row in rows), 1))


def from_records(path: Path, records: list[documents.Row], keys: Collection[str]) -> Table:
    """A record's number stands for its line."""
    header = list(dict.fromkeys(name for record in records for name in record))
    if not any(column_key(name) in keys for name in header):
        raise FileError(path, f"has no column {' or '.join(keys)}")
    _, rows = _as_text(map(record.get, header) for record in records)
    return Table(
        path, header, [[_trimmed(cell) for cell in row] for _, row in rows], [line for line, _ in rows]
    )


def _under_header(path: Path, candidates: Iterator[tuple[str, Rows]], keys: Collection[str]) -> Table:
    tables = []
    for delimiter, untrimmed in candidates:
        rows = [(line, cells) for line, row in untrimmed if any(cells := [_trimmed(cell) for cell in row])]
        headers = [
            i for i, (_, cells) in enumerate(rows[:100]) if any(column_key(cell) in keys for cell in cells)
        ]
        if headers:
            # A title may hold a key too; the header is the fuller row.
            start = max(headers, key=lambda i: sum(map(bool, rows[i][1])))
            body = rows[start + 1 :]
            tables.append(
                Table(path, rows[start][1], [c for _, c in body], [line for line, _ in body], delimiter)
            )
    if not tables:
        raise FileError(path, f"has no header row with a column {' or '.join(keys)}")
    if len(tables) > 1 and not tables[0].delimiter:
        raise FileError(
            path, f"has {len(tables)} sheets with a column {' or '.join(keys)}; keep one in each file"
        )
    table = max(tables, key=lambda table: len(table.header))
    width = max(i for i, title in enumerate(table.header) if title) + 1
    for i, row in enumerate(table.rows):
        if any(row[len(table.header) :]):
            raise table.error(
                i,
                f"has {len(row)} cells under a header of {width}; "
                f"a cell that holds {table.delimiter!r} needs quotes",
            )
        table.rows[i] = (row + [""] * width)[:width]
    table.header = table.header[:width]
    return table


def label_key(label: str) -> str:
    """Equal for labels that differ only in case, Unicode form, spaces or invisible characters."""
    shown = "".join(c for c in unicodedata.normalize("NFKC", label) if unicodedata.category(c) != "Cf")
    return " ".join(re.sub("[\u2010-\u2015\u2212]", "-", shown).casefold().split())


def folded(name: str) -> str:
    """Equal for names that Windows or macOS take for the same."""
    return unicodedata.normalize("NFC", name).casefold()
