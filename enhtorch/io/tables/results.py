"""Tables of results, written row by row so that a stopped run can go on."""

import contextlib
import csv
import io
import json
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from types import TracebackType
from typing import IO, Literal, Self, cast

from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import read_whole, write_whole, writing_whole
from enhtorch.io.paths import SETTINGS_ENDING
from enhtorch.io.retries import NOT_FETCHED
from enhtorch.io.tables import documents
from enhtorch.io.tables.documents import Row
from enhtorch.io.text import safe_path, safe_text
from enhtorch.io.versions import check_format

FORMAT = "enhtorch-results"
FORMAT_VERSION = 1
Style = Literal["csv", "tsv", "jsonl"]
STYLES = ("csv", "tsv", "jsonl", *documents.WRITERS)
_DELIMITERS = {"csv": ",", "tsv": "\t"}
_PATH_COLUMNS = ("path", "output", "image", "reference")


def encode_row(row: Row, columns: Sequence[str], style: Style = "csv") -> bytes:
    """Encode a row as one line. In CSV, text that a spreadsheet would take for a formula is defused."""
    cells = []
    for column in columns:
        value = row.get(column)
        if isinstance(value, float):
            value = float(f"{value:.7g}")
        elif isinstance(value, str) and column in _PATH_COLUMNS:
            value = safe_path(value)
        elif isinstance(value, str) and style != "jsonl":
            value = safe_text(value)
        cells.append(value)
    if style == "jsonl":
        return json.dumps(dict(zip(columns, cells))).encode() + b"\n"
    line = io.StringIO()
    # Where the separator is a semicolon or a tab, one inside a name would start a cell.
    risky = any(isinstance(cell, str) and any(mark in cell for mark in ";\t\r") for cell in cells)
    csv.writer(
        line,
        delimiter=_DELIMITERS[style],
        lineterminator="\n",
        quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL,
    ).writerow(cells)
    return line.getvalue().encode("utf-8", "surrogateescape")


def encode_header(columns: Sequence[str], style: Style = "csv") -> bytes:
    return b"" if style == "jsonl" else encode_row(dict(zip(columns, columns)), columns, style)


def encode_table(rows: Sequence[Row], columns: Sequence[str]) -> bytes:
    return encode_header(columns) + b"".join(encode_row(row, columns) for row in rows)


def settings_path(table: Path) -> Path:
    return table.with_name(table.name + SETTINGS_ENDING)


class ResultWriter:
    """Writes to a file, with its settings beside it, or to standard output if `path` is None."""

    def __init__(
        self, path: Path | None, columns: Sequence[str], settings: Row, style: Style = "csv"
    ) -> None:
        self.path, self.columns, self.style = path, list(columns), style
        self.table = path
        self.settings = json.loads(json.dumps({**settings, "columns": self.columns, "style": style}))
        self._header = encode_header(columns, style)
        self.notes: Row = {}  # Recorded beside the settings, for readers. A resumed run need not match them.
        self._kept_bytes = 0
        self._repeated_lines: set[int] = set()
        self._file: IO[bytes] = sys.stdout.buffer

    def refuse_to_replace(self) -> None:
        _refuse_existing(self.path)

    def earlier_rows(self) -> Iterator[Row]:
        """Yield the whole rows of an earlier run, which are then kept.

        A half-written last row is not, and neither is the row of a URL that could not be fetched.
        """
        if self.path is None or not self.path.is_file() or not self.path.stat().st_size:
            return
        self._check_settings()
        with self.path.open("rb") as file:
            record = b""
            for number, line in enumerate(file, 1):
                record += line
                if not line.endswith(b"\n") or (self.style != "jsonl" and record.count(b'"') % 2):
                    continue
                if self._kept_bytes or not self._header:
                    row = self._decode(record, number)
                    if str(row.get("error")).startswith(NOT_FETCHED):
                        self._repeated_lines.update(range(number, number - record.count(b"\n"), -1))
                    else:
                        yield row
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
                [cells] = csv.reader(
                    io.StringIO(record.decode("utf-8", "surrogateescape"), newline=""),
                    delimiter=_DELIMITERS[self.style],
                )
                row = dict(zip(self.columns, (cell or None for cell in cells), strict=True))
            row["path"] = row["path"].removeprefix("./")
            for column in set(self.columns) - set(documents.TEXT_COLUMNS):
                row[column] = None if row[column] is None else float(row[column])
        except (ValueError, TypeError, KeyError, csv.Error) as error:
            raise FileError(
                self.path, f"line {line} is damaged; delete that line and resume again"
            ) from error
        return row

    def _check_settings(self) -> None:
        assert self.table is not None
        path, beside = self.table, settings_path(self.table)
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

    def _drop_repeated_lines(self, path: Path) -> None:
        with writing_whole(path) as new, path.open("rb") as old:
            for number, line in enumerate(old, 1):
                if number in self._repeated_lines:
                    self._kept_bytes -= len(line)
                else:
                    new.write(line)

    def __enter__(self) -> Self:
        if self.path is not None:
            if self._repeated_lines:
                self._drop_repeated_lines(self.path)
            try:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self._file = self.path.open("ab", buffering=0)
                if self.path.is_file():
                    # Old rows go first: a stop in between must not leave them under new settings.
                    self._file.truncate(self._kept_bytes)
                    header = {
                        "format": FORMAT,
                        "format_version": FORMAT_VERSION,
                        **self.settings,
                        **self.notes,
                    }
                    if not self._kept_bytes:
                        write_whole(
                            settings_path(self.table or self.path), json.dumps(header, indent=1).encode()
                        )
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


class DocumentWriter(ResultWriter):
    """A writer for formats that are valid only when whole. Rows first go to a journal beside the file."""

    def __init__(self, table: Path, columns: Sequence[str], settings: Row, kind: str) -> None:
        self.journal, self.document, self.kind = table.with_name(f"{table.name}.partial.jsonl"), table, kind
        super().__init__(self.journal, columns, settings, "jsonl")
        self.table, self.settings["style"] = table, kind

    def refuse_to_replace(self) -> None:
        for path in (self.document, self.journal):
            _refuse_existing(path)

    def earlier_rows(self) -> Iterator[Row]:
        if self.document.is_file() and not self.journal.exists():
            self._check_settings()
            with writing_whole(self.journal) as file:
                for row in self._finished_rows():
                    if list(row) != self.columns:
                        raise FileError(self.document, "its columns have changed, so it cannot be resumed")
                    file.write(encode_row(row, self.columns, "jsonl"))
        yield from super().earlier_rows()

    def _finished_rows(self) -> Iterable[Row]:
        content = read_whole(self.document)
        if self.kind == "json":
            return documents.json_records(self.document, content.decode(errors="replace"))
        return (documents.parquet_records if self.kind == "parquet" else documents.sheet_records)(
            self.document, content
        )

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        super().__exit__(kind, error, trace)
        try:
            with self.journal.open("rb") as lines, writing_whole(self.document) as file:
                rows = (json.loads(line) for line in lines if line.endswith(b"\n"))
                documents.WRITERS[self.kind](file, self.columns, rows)
        except FileError as failure:
            if error is None:
                raise FileError(
                    self.document, f"{failure.cause}; --resume makes it from {self.journal}"
                ) from failure
        else:
            self.journal.unlink()


def _refuse_existing(path: Path | None) -> None:
    if path is not None and path.is_file():
        raise FileError(path, "exists; add --resume to go on with it, or --overwrite to replace it")


def earlier_settings(table: Path | None) -> Row:
    """Return the settings of the run that wrote this table, or none. The writer names any damage."""
    with contextlib.suppress(FileError, ValueError, TypeError):
        if table is not None:
            return dict(json.loads(read_whole(settings_path(table))))
    return {}


def result_writer(
    path: Path | None, columns: Sequence[str], settings: Row, style: str | None = None, resume: bool = False
) -> ResultWriter:
    """Make a writer in this `style`; or else in that of the run to resume, or by the ending, or for CSV."""
    if style is None and resume:
        style = earlier_settings(path).get("style")
    if style not in STYLES:
        ending = "" if path is None else path.suffix.lower()[1:].replace("ndjson", "jsonl")
        style = ending if ending in STYLES else "csv"
    if style not in documents.WRITERS:
        return ResultWriter(path, columns, settings, cast(Style, style))
    if path is None:
        raise InputError(f"--format {style} needs --output")
    return DocumentWriter(path, columns, settings, style)
