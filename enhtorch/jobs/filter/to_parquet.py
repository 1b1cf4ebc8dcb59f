"""The kept samples as the rows of a Parquet file, which Hugging Face's `datasets` can load."""

import contextlib
import itertools
import json
import pickle
import posixpath
import re
import sqlite3
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow

from enhtorch.io.containers.conventions import Layout, stems
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.tables.documents import storable
from enhtorch.io.tables.reading import column_key
from enhtorch.jobs.filter.catalogues import MAIN_COLUMNS, Untyped
from enhtorch.jobs.filter.ledger import Image, plain_name
from enhtorch.jobs.filter.row_groups import writing_rows
from enhtorch.jobs.filter.writing import Item, Writer

_PRIMARY = "image"
_CLASS = "/class"  # The folders' labels wait under this name, until it is known whether `label` is taken.
_IMAGE = pyarrow.struct([("bytes", pyarrow.binary()), ("path", pyarrow.string())])
# What a CSV cell must look like to count as a number or a truth. A code such as 007 stays text.
_CSV_TYPES: dict[Any, tuple[re.Pattern[str], Callable[[str], Any]]] = {
    pyarrow.int64(): (re.compile(r"-?(0|[1-9]\d{0,17})"), int),
    pyarrow.float64(): (
        re.compile(r"-?((0|[1-9]\d{0,14})(\.\d+)?|\.\d+)([eE][+-]?\d{1,2})?|NaN|nan|-?inf"),
        float,
    ),
    pyarrow.bool_(): (re.compile("true|false", re.IGNORECASE), lambda text: text.lower() == "true"),
}
_ARROW_ERRORS = (pyarrow.ArrowException, OverflowError, UnicodeError)


class _RowWriter(Writer):
    takes_rows = True

    def __init__(self, add: Callable[[Any], None]) -> None:
        self._add = add

    def add_row(self, row: Any) -> None:
        self._add(row)


@contextlib.contextmanager
def copying_rows(file: IO[bytes], schema: Any) -> Iterator[Writer]:
    """Yield a writer that copies rows, with every column and Hugging Face's metadata."""
    with writing_rows(file, schema) as add:
        yield _RowWriter(add)


class _Column:
    """Finds the one type that holds all of a column's values, and turns each value into that."""

    def __init__(self) -> None:
        self.type: Any = pyarrow.null()
        self.is_mixed = False
        self._csv_types = list(_CSV_TYPES)
        self._has_csv_cells = self._was_widened = False

    def see(self, value: Any, declared: Any = None) -> None:
        if isinstance(value, Untyped):
            self._has_csv_cells |= bool(value)
            self._csv_types = [
                kind for kind in self._csv_types if not value or _CSV_TYPES[kind][0].fullmatch(value)
            ]
        elif isinstance(value, bytes) and declared is None:
            is_text = self.type != pyarrow.binary() and value.decode(errors="ignore").encode() == value
            self._widen(pyarrow.string() if is_text else pyarrow.binary())
        elif not self.is_mixed:
            try:
                self._widen(declared or pyarrow.array([value]).type)
            except _ARROW_ERRORS:
                self.is_mixed = True

    def finish(self, values: Iterable[Any]) -> None:
        if self._has_csv_cells:
            self._widen([*self._csv_types, pyarrow.string()][0])
        try:  # A wider type need not hold every value: a float cannot hold a long id.
            for value in values if self._was_widened and not self.is_mixed else ():
                pyarrow.array([self.converted(value)], self.type)
        except _ARROW_ERRORS:
            self.is_mixed = True
        if self.is_mixed or "struct<>" in str(self.type):  # Parquet has no struct without fields.
            self.type, self.is_mixed = pyarrow.string(), True

    def converted(self, value: Any) -> Any:
        if isinstance(value, Untyped):
            if not self._csv_types:
                value = storable(str(value))
            else:
                value = _CSV_TYPES[self._csv_types[0]][1](value) if value else None
        return json.dumps(value, default=str) if self.is_mixed and value is not None else value

    def _widen(self, kind: Any) -> None:
        if kind != self.type:
            self._was_widened |= pyarrow.null() not in (kind, self.type)
            try:
                schemas = [pyarrow.schema({"": one}) for one in (self.type, kind)]
                self.type = pyarrow.unify_schemas(schemas, promote_options="permissive").types[0]
            except _ARROW_ERRORS:
                self.is_mixed = True


class _ColumnWriter(Writer):
    """A writer that keeps the cells in a database until all types are known, since the schema comes first."""

    takes_columns = True

    def __init__(self, database: sqlite3.Connection, classes: list[str], layout: Layout) -> None:
        self._database, self._layout = database, layout
        self._classes = {name: number for number, name in enumerate(classes)}
        self._columns: defaultdict[str, _Column] = defaultdict(_Column)
        database.executescript(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF;"
            "CREATE TABLE cells (sample INTEGER, name TEXT, value BLOB);"
            "CREATE INDEX by_sample ON cells (sample, name);"
        )

    def add(self, item: Item) -> bool:
        content, name = item.file.read(), storable(item.name)
        is_image = item.image is not None or PurePosixPath(name).suffix.lower() in IMAGE_EXTENSIONS
        for primary in item.primaries:
            column = (
                _PRIMARY
                if item.image and item.image.id == primary.id
                else _column_name(name, primary, self._layout)
            )
            folder = posixpath.basename(posixpath.dirname(plain_name(primary.label)))
            if column == _PRIMARY and folder in self._classes:
                self._put(primary, _CLASS, self._classes[folder], pyarrow.int64())
            self._put(
                primary,
                column,
                {"bytes": content, "path": name} if is_image else content,
                _IMAGE if is_image else None,
            )
        return bool(item.primaries)

    def add_columns(self, primaries: Sequence[Image], cells: dict[str, Any], types: dict[str, Any]) -> None:
        for primary, (name, value) in itertools.product(primaries, cells.items()):
            if column_key(name) not in MAIN_COLUMNS:
                self._put(primary, f"{name}_" if name == _PRIMARY else storable(name), value, types.get(name))

    def _put(self, primary: Image, column: str, value: Any, declared: Any) -> None:
        self._columns[column].see(value, declared)
        self._database.execute(
            "INSERT INTO cells VALUES (?, ?, ?)", (primary.id, column, pickle.dumps(value))
        )

    def write(self, file: IO[bytes]) -> None:
        """Write the file. A column in which any sample has several values, such as captions, holds lists."""
        self._label = "folder" if "label" in self._columns else "label"
        while self._label in self._columns:
            self._label += "_"
        if _CLASS in self._columns:
            self._columns[self._label] = self._columns.pop(_CLASS)
            self._database.execute("UPDATE cells SET name = ? WHERE name = ?", (self._label, _CLASS))
        query = "SELECT DISTINCT name FROM (SELECT name FROM cells GROUP BY sample, name HAVING count(*) > 1)"
        lists = {name for [name] in self._database.execute(query)}
        schema = self._schema(lists)
        with writing_rows(file, schema) as add:
            cells = self._database.execute(
                "SELECT sample, name, value FROM cells ORDER BY sample, name, rowid"
            )
            for _, of_sample in itertools.groupby(cells, lambda cell: cell[0]):
                values = defaultdict(list)
                for _, name, value in of_sample:
                    values[name].append(self._columns[name].converted(pickle.loads(value)))
                row = {name: found if name in lists else found[0] for name, found in values.items()}
                add(pyarrow.RecordBatch.from_pylist([row], schema))

    def _values(self, column: str) -> Iterator[Any]:
        for [value] in self._database.execute("SELECT value FROM cells WHERE name = ?", [column]):
            yield pickle.loads(value)

    def _schema(self, lists: set[str]) -> Any:
        types, features = {}, dict[str, Any]()
        for name in sorted(self._columns, key=lambda name: name != _PRIMARY):
            (column := self._columns[name]).finish(self._values(name))
            types[name] = pyarrow.list_(column.type) if name in lists else column.type
            if column.is_mixed:
                warnings.warn(
                    f"the column {name} has no one type, so it is written as JSON text", stacklevel=1
                )
            if name == self._label:
                features[name] = {"names": list(self._classes), "_type": "ClassLabel"}
            elif column.type == _IMAGE:
                features[name] = [{"_type": "Image"}] if name in lists else {"_type": "Image"}
        return pyarrow.schema(types, {"huggingface": json.dumps({"info": {"features": features}})})


def _column_name(name: str, primary: Image, layout: Layout) -> str:
    """Name a companion's column by its ending, as WebDataset does, or by its folder, as in labels.txt."""
    path, own = PurePosixPath(name), posixpath.basename(plain_name(primary.label))
    ending = next(
        (path.name[len(stem) + 1 :] for stem in (own, *stems(own)) if path.name.startswith(f"{stem}.")), ""
    )
    folders = [part for part in path.parts[:-1] if part in layout.folders and f"{part}/" not in primary.label]
    column = ".".join(filter(None, [*folders[-1:], ending or path.suffix[1:] or "file"]))
    return f"{column}_" if column == _PRIMARY else column


@contextlib.contextmanager
def writing_columns(file: IO[bytes], scratch: Path, classes: list[str], layout: Layout) -> Iterator[Writer]:
    """Give each sample an `image` as Hugging Face has it, and a column for each kind of companion.

    If there are `classes`, the name of a sample's folder becomes its `label`.
    """
    with contextlib.closing(sqlite3.connect(f"{scratch.as_uri()}?nolock=1", uri=True)) as database:
        writer = _ColumnWriter(database, classes, layout)
        yield writer
        writer.write(file)
