"""Tables of results, written row by row so that a stopped run can go on."""

import csv
import io
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import IO, Any, Literal, Self

from enhtorch.errors import FileError
from enhtorch.io.atomic import read_whole, write_whole
from enhtorch.io.text import safe_path, safe_text
from enhtorch.io.versions import check_format

FORMAT, FORMAT_VERSION = "enhtorch-results", 1
Row = dict[str, Any]
Style = Literal["csv", "jsonl"]
_PATH_COLUMNS = ("path", "output", "image", "reference")


def encode_row(row: Row, columns: Sequence[str], style: Style = "csv") -> bytes:
    """One line. In CSV, text that a spreadsheet would take for a formula is defused."""
    cells = []
    for column in columns:
        value = row.get(column)
        if isinstance(value, float):
            value = float(f"{value:.7g}")
        elif isinstance(value, str) and column in _PATH_COLUMNS:
            value = safe_path(value)
        elif isinstance(value, str) and style == "csv":
            value = safe_text(value)
        cells.append(value)
    if style == "jsonl":
        return json.dumps(dict(zip(columns, cells))).encode() + b"\n"
    line = io.StringIO()
    # Where the separator is a semicolon or a tab, one inside a name would start a cell.
    risky = any(isinstance(cell, str) and any(mark in cell for mark in ";\t\r") for cell in cells)
    csv.writer(line, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(
        cells
    )
    return line.getvalue().encode("utf-8", "surrogateescape")


def encode_header(columns: Sequence[str]) -> bytes:
    return encode_row(dict(zip(columns, columns)), columns)


def encode_table(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    return encode_header(columns) + b"".join(encode_row(row, columns) for row in rows)


def settings_path(table: Path) -> Path:
    return table.with_name(f"{table.name}.settings.json")


class ResultWriter:
    """Writes to a file, with its settings beside it, or to standard output if `path` is None."""

    def __init__(
        self, path: Path | None, columns: Sequence[str], settings: Row, style: Style = "csv"
    ) -> None:
        self.path, self.columns, self.style = path, list(columns), style
        self.settings = json.loads(json.dumps({**settings, "columns": self.columns, "style": style}))
        self._header = encode_header(columns) if style == "csv" else b""
        self._kept_bytes = 0
        self._file: IO[bytes] = sys.stdout.buffer

    def refuse_to_replace(self) -> None:
        if self.path is not None and self.path.is_file():
            raise FileError(self.path, "exists; add --resume to go on with it, or --overwrite to replace it")

    def earlier_rows(self) -> Iterator[Row]:
        """The whole rows of an earlier run, which are then kept. A half-written last row is not."""
        if self.path is None or not self.path.is_file() or not self.path.stat().st_size:
            return
        self._check_settings(self.path)
        with self.path.open("rb") as file:
            record = b""
            for number, line in enumerate(file, 1):
                record += line
                if not line.endswith(b"\n") or (self.style == "csv" and record.count(b'"') % 2):
                    continue
                if self._kept_bytes or not self._header:
                    yield self._decode(record, number)
                elif record != self._header:
                    raise FileError(
                        self.path, "its header has changed since it was written, so it cannot be resumed"
                    )
                self._kept_bytes += len(record)
                record = b""
            if record.count(b"\n") > 8:  # Too long to be one row.
                raise FileError(self.path, "has a quote that is never closed, so it cannot be resumed")

    def _decode(self, record: bytes, line: int) -> Row:
        try:
            if self.style == "jsonl":
                row = dict(json.loads(record))
            else:
                [cells] = csv.reader(io.StringIO(record.decode("utf-8", "surrogateescape"), newline=""))
                row = dict(zip(self.columns, (cell or None for cell in cells), strict=True))
            row["path"] = str(Path(row["path"]))
            for column in set(self.columns) - {"error", *_PATH_COLUMNS}:
                row[column] = None if row[column] is None else float(row[column])
        except (ValueError, TypeError, KeyError, csv.Error) as error:
            raise FileError(
                self.path, f"line {line} is damaged; delete that line and resume again"
            ) from error
        return row

    def _check_settings(self, path: Path) -> None:
        beside = settings_path(path)
        if not beside.exists():
            raise FileError(
                path, f"cannot be resumed without {beside.name}, which records its model and settings"
            )
        try:
            earlier = json.loads(read_whole(beside))
        except ValueError as error:
            raise FileError(beside, f"is damaged ({error})") from error
        check_format(beside, earlier, FORMAT, FORMAT_VERSION)
        for key, value in self.settings.items():
            if earlier.get(key) != value:
                raise FileError(
                    path,
                    f"was made with {key} = {earlier.get(key)}, and this run has {value}; "
                    "use the same settings, or another output",
                )

    def __enter__(self) -> Self:
        if self.path is not None:
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self.path.open("ab", buffering=0)
                if self.path.is_file():
                    # Old rows go first: a stop in between must not leave them under new settings.
                    self._file.truncate(self._kept_bytes)
                    header = {"format": FORMAT, "format_version": FORMAT_VERSION, **self.settings}
                    if not self._kept_bytes:
                        write_whole(settings_path(self.path), json.dumps(header, indent=1).encode())
            except OSError as error:
                raise FileError(self.path, f"cannot be written: {error.strerror}") from error
        if not self._kept_bytes:
            self._put(self._header)
        return self

    def write(self, row: Row) -> None:
        self._put(encode_row(row, self.columns, self.style))

    def _put(self, content: bytes) -> None:
        try:
            while content:
                content = content[self._file.write(content) :]
            self._file.flush()
        except BrokenPipeError:
            raise
        except OSError as error:
            advice = "; finished rows are kept, and --resume goes on from them" if self.path else ""
            raise FileError(self.path or "standard output", f"{error.strerror}{advice}") from error

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self.path is not None:
            self._file.close()
