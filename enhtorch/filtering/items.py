"""The kept images and what belongs to them, as files with safe names."""

import csv
import io
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from enhtorch.errors import FileError, InputError, first_line, warn_once
from enhtorch.io import archives, parquet
from enhtorch.io.atomic import read_whole
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS, EXTENSIONS, IMAGE_EXTENSIONS, byte_limit, recognise
from enhtorch.io.tables.documents import storable

_TABLES = ("metadata.csv", "metadata.jsonl")  # Where Hugging Face's image folders keep their columns.


class Item(NamedTuple):
    """A file of the output. A companion, such as a caption, shares one of its image's `keys`."""

    name: str
    content: bytes
    is_image: bool

    @property
    def keys(self) -> tuple[str, ...]:
        return _keys(self.name)


def _keys(name: str) -> tuple[str, ...]:
    """Return what a.b.jpg's companions may share: WebDataset's key a, the stem a.b, or the name."""
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0], folder + slash + (base.rpartition(".")[0] or base), name


def _belongs(name: str, kept: set[str], dropped: set[str]) -> bool:
    """Say whether a file goes with a kept image, by the longest key that it shares with any image."""
    return next((key in kept for key in _keys(name)[::-1] if key in kept or key in dropped), False)


def safe_name(name: str) -> str:
    """Return a path that stays inside the output, on any system."""
    parts = [part for part in re.split(r"[/\\]", re.sub(r"^[A-Za-z]:|\0", "", name)) if part not in ("", ".")]
    return "/".join("_" if part == ".." else part for part in parts) or "_"


@dataclass
class Dataset:
    """The images of a table, by where they are kept.

    Attributes:
        files: for each loose file, whether it is kept.
        shards: the same for each label in each archive.
        left: counts what an archive holds beside the table's images and their companions.
    """

    encoding: str | None = None
    files: dict[str, bool] = field(default_factory=dict)
    shards: dict[str, dict[str, bool]] = field(default_factory=dict)
    left: Counter[str] = field(default_factory=Counter)

    def add(self, path: str, is_kept: bool) -> None:
        if not os.path.lexists(path) and (member := archives.split_member(path)):
            self.shards.setdefault(member[0], {})[member[1]] = is_kept
        elif not archives.archive_ending(path):  # Such a row tells of an archive's damage.
            if is_kept and not os.path.isfile(path):  # noqa: PTH113
                raise FileError(path, "is in the table, but not here; run this where the table was made")
            self.files[path] = is_kept

    def items(self) -> Iterator[Item]:
        """Yield the items. With several sources, each archive's members get a folder of its name."""
        self.left.clear()
        yield from self._loose()
        folders: set[str] = set()
        for path, labels in self.shards.items():
            folder = Path(path).name[: -len(archives.archive_ending(path) or "")]
            while folder in folders:
                folder += "_"
            folders.add(folder)
            prefix = f"{folder}/" if len(self.shards) + bool(self.files) > 1 else ""
            is_table = archives.archive_ending(path) == parquet.ENDING
            inner = _rows(path, labels) if is_table else self._members(path, labels)
            yield from (item._replace(name=safe_name(prefix + item.name)) for item in inner)

    def _loose(self) -> Iterator[Item]:
        paths = {Path(os.path.abspath(path)): is_kept for path, is_kept in self.files.items()}  # noqa: PTH100
        if not paths:
            return
        root = Path(os.path.commonpath({path.parent for path in paths}))
        names = {path.relative_to(root).as_posix(): is_kept for path, is_kept in paths.items()}
        kept, dropped = _key_sets(names)
        folders = {
            root / folder for name, is_kept in names.items() if is_kept for folder in Path(name).parents
        }
        for path in sorted(path for folder in folders for path in folder.iterdir() if path.is_file()):
            name = path.relative_to(root).as_posix()
            if name in names or path.suffix.lower() in IMAGE_EXTENSIONS:
                if names.get(name):
                    yield Item(name, read_whole(path), True)
            elif path.name in _TABLES:
                yield Item(name, _kept_lines(name, read_whole(path), names), False)
            elif _belongs(name, kept, dropped) and not path.name.startswith("."):
                yield Item(name, read_whole(path), False)

    def _members(self, path: str, labels: dict[str, bool]) -> Iterator[Item]:
        wanted = {label for label, is_kept in labels.items() if is_kept}
        kept, dropped = _key_sets({_renamed(label): is_kept for label, is_kept in labels.items()})
        try:
            for member in archives.members(path, self.encoding):
                label = member.label if member.label in labels else storable(member.label)
                name = _renamed(member.label)
                ending = PurePosixPath(member.name).suffix.lower()
                if label in wanted:
                    wanted.remove(label)
                    yield Item(name, _content(path, member), True)
                elif PurePosixPath(name).name in _TABLES:
                    yield Item(name, _kept_lines(name, _content(path, member), labels), False)
                elif label not in labels and ending not in IMAGE_EXTENSIONS and _belongs(name, kept, dropped):
                    yield Item(name, _content(path, member), False)
                elif label not in labels and (
                    ending in IMAGE_EXTENSIONS or not _belongs(name, dropped, kept)
                ):
                    self.left[ending or "without an ending"] += 1
        except FileError as error:
            if wanted or error.path != path:  # Damage after the last kept image costs nothing.
                raise
        if wanted:
            raise FileError(
                f"{path}{archives.SEPARATOR}{min(wanted)}", "is in the table, but not in that archive"
            )


def _key_sets(names: dict[str, bool]) -> tuple[set[str], set[str]]:
    """Return the keys of the kept images, and of the dropped ones."""
    kept, dropped = (
        {key for name in names if names[name] == side for key in _keys(name)} for side in (True, False)
    )
    return kept, dropped


def _renamed(label: str) -> str:
    """The second a.jpg becomes a-2.jpg, and the second a.txt goes with it."""
    name, _, repeat = label.rpartition(archives.SEPARATOR)
    if not (name and repeat.isdecimal()):
        return label
    return f"{(key := _keys(name)[0])}-{repeat}{name[len(key) :]}"


def _content(path: str, member: archives.Member) -> bytes:
    try:
        archives.refuse_over(member, byte_limit(DEFAULT_MAX_PIXELS))
        return member.open().read()
    except Exception as error:  # Each decompressor has errors of its own.
        cause = error if isinstance(error, InputError) else f"cannot be unpacked ({first_line(error)})"
        raise FileError(f"{path}{archives.SEPARATOR}{member.label}", cause) from error


def _kept_lines(name: str, content: bytes, images: dict[str, bool]) -> bytes:
    """Return a table of an image folder, without the rows of the images that are gone."""
    text, folder = content.decode("utf-8-sig", "surrogateescape"), PurePosixPath(name).parent

    def is_kept(row: dict[str, Any]) -> bool:
        if "file_name" in row:
            return images.get(str(folder / str(row["file_name"])), False)
        if row:
            warn_once(f"{name}: no column is called file_name, so its rows are not matched to images", name)
        return True

    if name.endswith(".jsonl"):
        try:
            lines = [line for line in text.split("\n") if line.strip() and is_kept(json.loads(line))]
        except (ValueError, TypeError) as error:
            raise FileError(name, f"is not JSON Lines ({error})") from error
        return "".join(f"{line}\n" for line in lines).encode("utf-8", "surrogateescape")
    try:
        header, *rows = list(csv.reader(io.StringIO(text, newline=""))) or [[]]
    except csv.Error as error:
        raise FileError(name, f"is not a CSV table ({error})") from error
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(
        [header, *(row for row in rows if is_kept(dict(zip(header, row))))]
    )
    return file.getvalue().encode("utf-8", "surrogateescape")


def table_rows(item: Item) -> dict[str, dict[str, Any]] | None:
    """If the item is an image folder's table: its rows, by their images' names."""
    path, text = PurePosixPath(item.name), item.content.decode(errors="replace")
    if path.name not in _TABLES:
        return None
    rows = (
        csv.DictReader(io.StringIO(text, newline=""))
        if path.suffix == ".csv"
        else map(json.loads, text.split("\n")[:-1])
    )
    return {str(path.parent / row.pop("file_name")): row for row in rows if "file_name" in row}


def kept_batches(path: str, labels: dict[str, bool]) -> Iterator[tuple[list[int], Any]]:
    """Yield the kept rows of a Parquet file in batches, each with its rows' numbers."""
    wanted = {label.rpartition("/")[2] for label, is_kept in labels.items() if is_kept}
    first = 0
    with archives.naming_damage(path), parquet.opened(path) as file:
        for batch in parquet.batches(file):
            rows = [row for row in range(len(batch)) if str(first + row) in wanted]
            wanted -= {str(first + row) for row in rows}
            yield from [([first + row for row in rows], batch.take(rows))] if rows else []
            first += len(batch)
    if wanted:
        raise FileError(path, f"has no row {min(wanted)}, which the table names")


def _rows(path: str, labels: dict[str, bool]) -> Iterator[Item]:
    """Split each row into its image, a file for each other column of bytes, and the rest as JSON."""
    column = next(iter(labels)).rpartition("/")[0]
    for numbers, batch in kept_batches(path, labels):
        for number, row in zip(numbers, batch.to_pylist()):
            for name in [
                name
                for name, cell in row.items()
                if isinstance(cell.get("bytes") if isinstance(cell, dict) else cell, bytes)
            ]:
                content = parquet.content_of(row.pop(name)) or b""
                ending = EXTENSIONS.get(recognise(content[:64]) or "", (".bin",))[0]
                yield Item(
                    f"{number:09}{'' if name == column else f'.{name}'}{ending}", content, name == column
                )
            if row:
                yield Item(
                    f"{number:09}.json", json.dumps(row, ensure_ascii=False, default=str).encode(), False
                )
