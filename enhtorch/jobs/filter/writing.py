"""The kept files as a folder, a tar file or a zip file."""

import contextlib
import copy
import io
import shutil
import tarfile
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

from enhtorch.errors import InputError
from enhtorch.io.containers.tar import import_zstd
from enhtorch.io.text import printable
from enhtorch.jobs.filter.ledger import Image

_TAR_MODES = {"gz": "w|gz", "bz2": "w|bz2", "xz": "w|xz"}


class Item(NamedTuple):
    """A file of the output.

    Attributes:
        header: its header in the input, if the output has the same format.
        primaries: the primary images of its samples. A file about the whole dataset has none.
        image: its row in the table, if it has one.
    """

    name: str
    file: IO[bytes]
    header: Any = None
    primaries: tuple[Image, ...] = ()
    image: Image | None = None

    def rewound_size(self) -> int:
        size = self.file.seek(0, io.SEEK_END)
        self.file.seek(0)
        return size


class Writer:
    """Where kept samples go. Every writer takes files, or whole Arrow rows, or files and columns."""

    takes_rows = False
    takes_columns = False

    def add(self, item: Item) -> bool:
        """Write a file, and say whether this format has a place for it."""
        return False

    def add_folder(self, name: str) -> None:
        """Write an empty folder, if this format has folders."""

    def add_row(self, row: Any) -> None:
        """Write a row of a Parquet file, if `takes_rows`."""

    def add_columns(self, primaries: Sequence[Image], cells: dict[str, Any], types: dict[str, Any]) -> None:
        """Add a metadata table's cells to these samples, if `takes_columns`."""


class FolderWriter(Writer):
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir()

    def add_folder(self, name: str) -> None:
        (self._folder / name).mkdir(parents=True, exist_ok=True)

    def add(self, item: Item) -> bool:
        item.rewound_size()
        try:
            (self._folder / item.name).parent.mkdir(parents=True, exist_ok=True)
            with (self._folder / item.name).open("xb") as file:
                shutil.copyfileobj(item.file, file)
        except FileExistsError as error:
            raise InputError(
                f"two items would be {item.name}; write a tar file, which can hold both"
            ) from error
        return True


class _TarWriter(Writer):
    def __init__(self, tar: tarfile.TarFile) -> None:
        self._tar = tar

    def add_folder(self, name: str) -> None:
        entry = tarfile.TarInfo(name)
        entry.type, entry.mode = tarfile.DIRTYPE, 0o755
        self._tar.addfile(entry)

    def add(self, item: Item) -> bool:
        entry = tarfile.TarInfo(item.name)
        if isinstance(item.header, tarfile.TarInfo):
            entry = copy.copy(item.header)
            entry.type, entry.linkname = (
                tarfile.REGTYPE,
                "",
            )  # A sparse file or a link is written out in full.
            entry.pax_headers = {
                key: value
                for key, value in entry.pax_headers.items()
                if key not in ("size", "linkpath") and "sparse" not in key
            }
        entry.size = item.rewound_size()
        self._tar.addfile(entry, item.file)
        self._tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
        return True


class _ZipWriter(Writer):
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def add_folder(self, name: str) -> None:
        self._archive.mkdir(printable(name), 0o755)

    def add(self, item: Item) -> bool:
        entry = zipfile.ZipInfo(printable(item.name))
        entry.external_attr = 0o644 << 16
        if isinstance(item.header, zipfile.ZipInfo):
            for name in ("date_time", "compress_type", "external_attr", "create_system", "comment"):
                setattr(entry, name, getattr(item.header, name))
        entry.file_size = item.rewound_size()
        with self._archive.open(entry, "w") as file:
            shutil.copyfileobj(item.file, file)
        return True


@contextlib.contextmanager
def writing_tar(file: IO[bytes], ending: str) -> Iterator[Writer]:
    mode: Any = next((mode for mark, mode in _TAR_MODES.items() if ending.endswith(mark)), "w|")
    with contextlib.ExitStack() as stack:
        packed = stack.enter_context(import_zstd().ZstdFile(file, "w")) if ending.endswith("zst") else file
        yield _TarWriter(stack.enter_context(tarfile.open(fileobj=packed, mode=mode, encoding="utf-8")))


@contextlib.contextmanager
def writing_zip(file: IO[bytes]) -> Iterator[Writer]:
    with zipfile.ZipFile(file, "w") as archive:
        yield _ZipWriter(archive)
