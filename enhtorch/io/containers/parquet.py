"""Parquet files, as Hugging Face datasets and img2dataset write them. A row is a sample.

An image's label is COLUMN/ROW, or COLUMN/ROW/INDEX in a list of images. Both count from 0.
"""

import base64
import contextlib
import functools
import io
import itertools
import json
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import PurePosixPath
from typing import IO, Any

from enhtorch.errors import FileError, InputError, is_dead_worker
from enhtorch.io.containers import parquet_pages
from enhtorch.io.containers.base import Container, Member, Sample, naming_damage
from enhtorch.io.containers.class_labels import class_names, classes_of
from enhtorch.io.images.formats import EXTENSIONS, SIGNATURE_BYTES, recognise
from enhtorch.io.retries import FetchError

# This many rows are read at a time, so that only some pages of a row group are in memory.
_ROWS = 16
# A column of plain bytes must show an image within this many rows.
_PROBED = 64
_BYTES = ("binary", "large_binary", "binary_view")
_ROW_LABEL = re.compile(r"(.*?)/(\d+)(?=(/\d+)?$)", re.DOTALL)


class Parquet(Container):
    def key(self, name: str) -> str | None:
        return match[0] if (match := _ROW_LABEL.match(name)) else None

    def schema(self) -> Any:
        with naming_damage(self.path), self._table() as file:
            return file.schema_arrow

    def row_count(self) -> int:
        with naming_damage(self.path), self._table() as file:
            return int(file.metadata.num_rows)

    def image_columns(self) -> list[str]:
        with self._table() as file:
            return _image_columns(file)

    def samples(self, owner: Callable[[str], Any]) -> Iterator[Sample]:
        with naming_damage(self.path), self._table() as file:
            column = self._chosen_column(file)
            of_files = [field.name for field in file.schema_arrow if _holds_bytes(field.type)]
            classes = classes_of(file.schema_arrow)
            rows = (batch.slice(index, 1) for batch in _batches(file) for index in range(len(batch)))
            for number, row in enumerate(rows):
                label = f"{column}/{number}"
                named = class_names(row, classes)
                yield Sample(owner(label), _as_files(row, number, column, of_files, named), row, label, named)

    def read(self, labels: Collection[str], limit: int) -> Iterator[tuple[str, bytes]]:
        """Yield the images of these labels. Only their row groups are read."""
        for label in labels:
            with naming_damage(self.path), self._table() as file:
                found = [member for member in _cell_at(file, label) if member.label == label]
            yield from ((label, member.open().read()) for member in found)

    def _members(self) -> Iterator[Member]:
        with self._table() as file:
            column = self._chosen_column(file)
            for number, cell in enumerate(_cells(file, column)):
                yield from _in_cell(f"{column}/{number}", cell)

    @contextlib.contextmanager
    def _table(self) -> Iterator[Any]:
        from pyarrow import parquet

        with self._opened() as file, parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as table:
            table.opened_file = file
            yield table

    def _chosen_column(self, file: Any) -> str:
        schema, column = file.schema_arrow, self.column
        if column is not None and column in schema.names and _holds_bytes(schema.field(column).type):
            return column
        found = _image_columns(file)
        if len(found) == 1 and column is None:
            return found[0]
        if not found:
            names = ", ".join(schema.names)
            raise FileError(self.path, f"has no column of images' bytes; its columns are {names}")
        problem = "has several columns of images" if column is None else f"has no images in a column {column}"
        raise FileError(self.path, f"{problem}; choose {' or '.join(found)} with --image-column")


def column_of(label: str) -> str | None:
    return match[1] if (match := _ROW_LABEL.match(label)) else None


def _batches(file: Any, columns: list[str] | None = None, groups: list[int] | None = None) -> Iterator[Any]:
    for group in range(file.num_row_groups) if groups is None else groups:
        yield from file.iter_batches(_ROWS, [group], columns, use_threads=False)


def _cells(file: Any, column: str, groups: list[int] | None = None) -> Iterator[Any]:
    paths = [leaf.path for leaf in file.schema]
    leaves = [index for index, path in enumerate(paths) if path in (column, f"{column}.bytes")]
    for group in range(file.num_row_groups) if groups is None else groups:
        chunks = [
            (file.metadata.row_group(group).column(index), file.schema.column(index)) for index in leaves
        ]
        done = 0
        if len(chunks) == 1 and parquet_pages.can_stream(*chunks[0]):
            try:
                for cell in parquet_pages.values(file.opened_file, *chunks[0]):
                    yield cell
                    done += 1
                continue
            except Exception as error:  # Whatever our reader does not know, pyarrow reads or calls damage.
                if isinstance(error, FetchError) or is_dead_worker(error):
                    raise
        cells = (cell for batch in _batches(file, [column], [group]) for cell in batch[column].to_pylist())
        yield from itertools.islice(cells, done, None)


def _holds_bytes(kind: Any) -> bool:
    from pyarrow import types

    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return not hasattr(kind.value_type, "value_type") and _holds_bytes(kind.value_type)
    if types.is_struct(kind):
        return kind.get_field_index("bytes") >= 0 and str(kind.field("bytes").type) in (*_BYTES, "null")
    return str(kind) in _BYTES


def _image_columns(file: Any) -> list[str]:
    """Name the columns that hold bytes, less those that plainly hold something else, such as sound."""
    found = []
    for name in (field.name for field in file.schema_arrow if _holds_bytes(field.type)):
        members = (m for cell in itertools.islice(_cells(file, name), _PROBED) for m in _in_cell("", cell))
        starts = [member.open().read(SIGNATURE_BYTES) for member in members if member.size]
        if not starts or any(map(recognise, starts)):
            found.append(name)
    return found


def _cell_at(file: Any, label: str) -> Iterator[Member]:
    schema, match = file.schema_arrow, _ROW_LABEL.match(label)
    if not (match and match[1] in schema.names and _holds_bytes(schema.field(match[1]).type)):
        return
    row = int(match[2])
    for group in range(file.num_row_groups):
        if row < (size := file.metadata.row_group(group).num_rows):
            yield from _in_cell(match[0], next(itertools.islice(_cells(file, match[1], [group]), row, None)))
            return
        row -= size


def _in_cell(label: str, cell: Any) -> Iterator[Member]:
    if isinstance(cell, list) and cell:
        for index, item in enumerate(cell):
            yield from _in_cell(f"{label}/{index}", item)
    else:
        content = (cell["bytes"] if isinstance(cell, dict) else cell) or b""
        yield Member(label, len(content), functools.partial(_unpack, content), header=cell, cell=label)


def _unpack(content: bytes) -> IO[bytes]:
    if not content:
        raise InputError("holds no image's bytes: it is null, or only a path")
    return io.BytesIO(content)


def _as_files(
    row: Any, number: int, column: str, of_files: list[str], classes: dict[str, Any]
) -> Iterator[Member]:
    """Yield a row as WebDataset would hold it: a file for each cell of bytes, and the rest as JSON."""
    for name in sorted(of_files, key=lambda name: name != column):
        for member in _in_cell(f"{name}/{number}", row.column(name)[0].as_py()):
            if member.size:
                index = member.label.removeprefix(f"{name}/{number}").replace("/", ".")
                words = "" if name == column and not index else f".{name.replace('/', '_')}{index}"
                yield member._replace(name=f"{number:09}{words}{_ending(member)}")
    if len(of_files) < row.num_columns or any(_beside_bytes(row, name) for name in of_files):
        yield Member(f"{number:09}.json", 0, functools.partial(_as_json, row, of_files, classes))


def _ending(member: Member) -> str:
    kind = recognise(member.open().read(SIGNATURE_BYTES))
    path = member.header.get("path") if isinstance(member.header, dict) else None
    return EXTENSIONS[kind][0] if kind in EXTENSIONS else PurePosixPath(path or "").suffix or ".bin"


def _beside_bytes(row: Any, column: str) -> Any:
    """Return what a cell holds beside its bytes, such as the original name, or None if that is nothing."""

    def rest(cell: Any) -> Any:
        if isinstance(cell, list):
            return items if any(items := [rest(item) for item in cell]) else None
        fields = cell.items() if isinstance(cell, dict) else ()
        return {name: value for name, value in fields if name != "bytes" and value is not None} or None

    return rest(row.column(column)[0].as_py())


def _as_json(row: Any, of_files: list[str], classes: dict[str, Any]) -> IO[bytes]:
    def as_text(value: object) -> str:
        return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)

    cells = {name: row.column(name)[0].as_py() for name in row.schema.names if name not in of_files}
    cells |= {name: rest for name in of_files if (rest := _beside_bytes(row, name))}
    cells |= {f"{place}_name": name for place, name in classes.items() if f"{place}_name" not in cells}
    return io.BytesIO(json.dumps(cells, ensure_ascii=False, default=as_text).encode())
