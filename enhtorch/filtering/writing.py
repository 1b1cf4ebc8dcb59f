"""The kept items as a folder, a tar or zip file, or a Parquet file. Each appears whole or not at all."""

import contextlib
import io
import itertools
import json
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from enhtorch.errors import FileError
from enhtorch.filtering.items import Dataset, Item, kept_batches, table_rows
from enhtorch.io import parquet
from enhtorch.io.archives import archive_ending, naming_damage
from enhtorch.io.atomic import writing_folder, writing_whole
from enhtorch.io.tables.documents import storable
from enhtorch.io.text import printable

_GROUP_BYTES = 2**26  # A row group holds at most this, which bounds a reader's memory.
_GROUP_ROWS = 100  # Hugging Face keeps this many images in a row group.
_TAR_MODES = {"gz": "w|gz", "bz2": "w|bz2", "xz": "w|xz"}


def write_dataset(output: Path, dataset: Dataset) -> None:
    """In the form that the name's ending says, and else as a folder."""
    ending = archive_ending(output.name)
    if ending is None:
        return _write_folder(output, dataset.items())
    with writing_whole(output) as file:
        if ending == parquet.ENDING:
            _write_parquet(file, dataset)
        elif ending in (".zip", ".cbz"):
            with zipfile.ZipFile(file, "w") as archive:
                for item in dataset.items():
                    archive.writestr(printable(item.name), item.content)
        else:
            _write_tar(file, ending, dataset.items())
    return None


def _write_folder(output: Path, items: Iterable[Item]) -> None:
    with writing_folder(output) as folder:
        for item in items:
            try:
                (folder / item.name).parent.mkdir(parents=True, exist_ok=True)
                with (folder / item.name).open("xb") as file:
                    file.write(item.content)
            except FileExistsError as error:
                raise FileError(
                    output, f"two items would be {item.name}; write a tar file, which can hold both"
                ) from error


def _write_tar(file: IO[bytes], ending: str, items: Iterable[Item]) -> None:
    mode: Any = next((mode for mark, mode in _TAR_MODES.items() if ending.endswith(mark)), "w|")
    with contextlib.ExitStack() as stack:
        if ending.endswith("zst"):
            import pyarrow

            borrowed = open(file.fileno(), "wb", closefd=False)  # noqa: SIM115 (the stream closes it)
            file = stack.enter_context(pyarrow.CompressedOutputStream(borrowed, "zstd"))
        tar = stack.enter_context(tarfile.open(fileobj=file, mode=mode))
        for item in items:
            entry = tarfile.TarInfo(item.name)
            entry.size = len(item.content)
            tar.addfile(entry, io.BytesIO(item.content))
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.


def _write_parquet(file: IO[bytes], dataset: Dataset) -> None:
    import pyarrow
    from pyarrow.parquet import ParquetWriter

    is_tables = not dataset.files and all(archive_ending(path) == parquet.ENDING for path in dataset.shards)
    schema, batches = _from_tables(dataset) if is_tables else _from_files(dataset)
    with ParquetWriter(file, schema) as writer:
        group: list[Any] = []
        for batch in itertools.chain(batches, [None]):
            group += [] if batch is None else [batch]
            is_full = (
                sum(map(len, group)) >= _GROUP_ROWS or sum(batch.nbytes for batch in group) >= _GROUP_BYTES
            )
            if group and (batch is None or is_full):
                writer.write_table(pyarrow.Table.from_batches(group, schema))
                group = []


def _from_tables(dataset: Dataset) -> tuple[Any, Iterator[Any]]:
    """Every column stays, and so does the metadata by which Hugging Face knows its images and labels."""
    schemas = []
    for path in dataset.shards:
        with naming_damage(path), parquet.opened(path) as file:
            schemas.append(file.schema_arrow)
        if schemas[-1] != schemas[0]:
            raise FileError(path, "has other columns than the first shard, so one file cannot hold both")
    return schemas[0], (
        batch for path, labels in dataset.shards.items() for _, batch in kept_batches(path, labels)
    )


def _from_files(dataset: Dataset) -> tuple[Any, Iterator[Any]]:
    """Return an `image` column as Hugging Face has it, and a column for each ending among the companions."""
    import pyarrow

    companions: dict[str, dict[str, Any]] = {}
    listed = [item._replace(content=b"") if item.is_image else item for item in dataset.items()]
    images = {key for item in listed if item.is_image for key in item.keys}
    for item in (item for item in listed if not item.is_image):
        if (rows := table_rows(item)) is not None:
            companions |= {name: companions.get(name, {}) | row for name, row in rows.items()}
        else:
            key = next((key for key in item.keys[::-1] if key in images), item.keys[0])
            companions.setdefault(key, {})[item.name[len(key) + 1 :] or "file"] = item.content
    names = dict.fromkeys(
        name for cells_by_name in companions.values() for name in cells_by_name if name != "image"
    )
    columns = {name: _column_type(name, companions) for name in names}
    image = pyarrow.struct([("bytes", pyarrow.binary()), ("path", pyarrow.string())])
    features = json.dumps({"info": {"features": {"image": {"_type": "Image"}}}})
    schema = pyarrow.schema({"image": image, **columns}, {"huggingface": features})

    def batch(item: Item) -> Any:
        row = {name: cell for key in item.keys for name, cell in companions.get(key, {}).items()}
        row["image"] = {"bytes": item.content, "path": storable(item.name)}
        return pyarrow.RecordBatch.from_pylist([row], schema)

    return schema, (batch(item) for item in dataset.items() if item.is_image)


def _column_type(name: str, companions: dict[str, dict[str, Any]]) -> Any:
    """Bytes that are all UTF-8 are text."""
    import pyarrow

    cells = pyarrow.array([cells_by_name.get(name) for cells_by_name in companions.values()])
    with contextlib.suppress(pyarrow.ArrowInvalid):
        return cells.cast("string").type if cells.type == pyarrow.binary() else cells.type
    return cells.type
