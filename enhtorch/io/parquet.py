"""Images in a column of a Parquet file, as Hugging Face datasets and img2dataset keep them.

An image's name is COLUMN/ROW, with rows counted from 0.
"""

import itertools
from collections.abc import Iterator
from typing import Any

from enhtorch.errors import FileError
from enhtorch.io.images.formats import SIGNATURE_BYTES, recognise

ENDING = ".parquet"
_ROWS = 16  # At a time, so that a large row group is never in memory.
_PROBED = 64  # Rows, in which a column of plain bytes must show an image.


def opened(path: str) -> Any:
    from pyarrow import parquet

    return parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False)


def batches(file: Any, columns: list[str] | None = None, groups: list[int] | None = None) -> Iterator[Any]:
    for group in range(file.num_row_groups) if groups is None else groups:
        yield from file.iter_batches(_ROWS, [group], columns, use_threads=False)


def _contents(file: Any, column: str, groups: list[int] | None = None) -> Iterator[bytes | None]:
    for batch in batches(file, [column], groups):
        yield from map(content_of, batch.column(column).to_pylist())


def content_of(cell: Any) -> bytes | None:
    return cell["bytes"] if isinstance(cell, dict) else cell


def _holds_bytes(kind: Any) -> bool:
    from pyarrow import types

    if types.is_struct(kind):
        return kind.get_field_index("bytes") >= 0
    return types.is_binary(kind) or types.is_large_binary(kind)


def image_columns(path: str) -> list[str]:
    """Name the columns that hold bytes, less those that plainly hold something else, such as sound."""
    with opened(path) as file:
        found = []
        for name in (field.name for field in file.schema_arrow if _holds_bytes(field.type)):
            starts = [
                content[:SIGNATURE_BYTES]
                for content in itertools.islice(_contents(file, name), _PROBED)
                if content
            ]
            found += [name] * (not starts or any(map(recognise, starts)))
        return found


def choose_column(path: str, column: str | None) -> str:
    with opened(path) as file:
        schema = file.schema_arrow
    if column is not None and column in schema.names and _holds_bytes(schema.field(column).type):
        return column
    found = image_columns(path)
    if len(found) == 1 and column is None:
        return found[0]
    if not found:
        raise FileError(path, f"has no column of images' bytes; its columns are {', '.join(schema.names)}")
    problem = "has several columns of images" if column is None else f"has no images in a column {column}"
    raise FileError(path, f"{problem}; choose {' or '.join(found)} with --image-column")


def images(path: str, column: str | None) -> Iterator[tuple[str, bytes | None]]:
    column = choose_column(path, column)
    with opened(path) as file:
        yield from ((f"{column}/{row}", content) for row, content in enumerate(_contents(file, column)))


def image_at(path: str, name: str) -> Iterator[tuple[str, bytes | None]]:
    """That one image, if there is one. Only its row group is read."""
    column, _, number = name.rpartition("/")
    with opened(path) as file:
        schema = file.schema_arrow
        if not (number.isdecimal() and column in schema.names and _holds_bytes(schema.field(column).type)):
            return
        row = int(number)
        for group in range(file.num_row_groups):
            if row < (size := file.metadata.row_group(group).num_rows):
                yield name, next(itertools.islice(_contents(file, column, [group]), row, None))
                return
            row -= size
