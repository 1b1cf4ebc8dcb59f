"""The members of tar and zip files, in one pass. Nothing is ever written to disk."""

import functools
import io
import struct
import tarfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from enhtorch.errors import FileError, InputError, first_line

SEPARATOR = "::"
_ENDINGS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".zip", ".cbz")
_LARGEST_HEADER = 2**24
_ZIP_HEADER = struct.Struct("<4sHHH4xIIIHH")


class Member(NamedTuple):
    """`open` works only until the next member is taken. `size` is what the archive says it unpacks to."""

    name: str
    size: int
    open: Callable[[], IO[bytes]]


def archive_ending(path: str) -> str | None:
    return next((ending for ending in _ENDINGS if path.lower().endswith(ending)), None)


def split_member(path: str) -> tuple[str, str] | None:
    """(archive, member), if `path` is ARCHIVE::MEMBER."""
    parts = path.split(SEPARATOR)
    for count in range(1, len(parts)):
        if archive_ending(archive := SEPARATOR.join(parts[:count])) and Path(archive).is_file():
            return archive, SEPARATOR.join(parts[count:])
    return None


def members(path: str) -> Iterator[Member]:
    """The files in an archive, in its order. If it is damaged, a FileError follows those that can be read."""
    try:
        with Path(path).open("rb") as file:
            is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06") or archive_ending(path) == ".zip"
            file.seek(0)
            yield from _zip_members(file) if is_zip else _tar_members(file)
    except Exception as error:  # Each decompressor has errors of its own.
        cause = (
            getattr(error, "strerror", None) or f"is damaged or cut short ({first_line(error).rstrip(':')})"
        )
        raise FileError(path, cause) from error


def read_members(path: str, names: Collection[str], limit: int) -> Iterator[tuple[str, bytes]]:
    """The first member of each of these names."""
    wanted = set(names)
    for member in members(path):
        if member.name in wanted:
            wanted.remove(member.name)
            refuse_over(member, limit)
            yield member.name, member.open().read(limit)
        if not wanted:
            return


def refuse_over(member: Member, limit: int) -> None:
    if member.size > limit:
        raise InputError(
            f"would unpack to {member.size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB"
        )


def _tar_members(file: IO[bytes]) -> Iterator[Member]:
    events: set[str] = set()

    class Watched(tarfile.TarInfo):
        """tarfile takes a bad header or a missing end for the end, and says nothing."""

        @classmethod
        def fromtarfile(cls, tar: tarfile.TarFile) -> Any:
            try:
                entry = super().fromtarfile(tar)
            except tarfile.HeaderError as error:
                events.add(type(error).__name__)
                raise
            events.discard("EOFHeaderError")
            return entry

        def _proc_member(self, tar: tarfile.TarFile) -> Any:
            if self.type in b"LKxgX" and self.size > _LARGEST_HEADER:
                raise tarfile.ReadError("a header is too large")
            return super()._proc_member(tar)  # type: ignore[misc]

    def unpack(entry: tarfile.TarInfo) -> IO[bytes]:
        if not entry.isfile():
            raise InputError("is a link, and links in an archive are not followed")
        return tar.extractfile(entry) or io.BytesIO()

    with tarfile.open(fileobj=file, mode=_tar_mode(file), tarinfo=Watched, ignore_zeros=True) as tar:
        while entry := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
            if not entry.isdir():
                yield Member(entry.name, entry.size, functools.partial(unpack, entry))
    if "InvalidHeaderError" in events or "EOFHeaderError" not in events:
        raise tarfile.ReadError(
            "a header is unreadable" if "InvalidHeaderError" in events else "it has no end"
        )


def _tar_mode(file: IO[bytes]) -> Any:
    start = file.read(6)
    file.seek(0)
    marks = {b"\x1f\x8b": "r:gz", b"BZh": "r:bz2", b"\xfd7zXZ": "r:xz"}
    return next((mode for mark, mode in marks.items() if start.startswith(mark)), "r:")


def _zip_members(file: IO[bytes]) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        yield from _salvaged(file)
        raise
    with archive:
        for entry in archive.infolist():
            if not entry.is_dir():
                yield Member(entry.filename, entry.file_size, functools.partial(_unzip, archive, entry))


def _unzip(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    if entry.flag_bits & 1:
        raise InputError("is encrypted")
    return archive.open(entry)


def _salvaged(file: IO[bytes]) -> Iterator[Member]:
    """A cut download lacks the directory at its end, but each member has a header of its own."""
    start = 0
    while file.seek(start) == start and len(header := file.read(_ZIP_HEADER.size)) == _ZIP_HEADER.size:
        mark, _, flags, method, checksum, packed, size, name_size, extra_size = _ZIP_HEADER.unpack(header)
        if mark != b"PK\x03\x04" or flags & 9:  # Encrypted, or with sizes that only follow the data.
            return
        entry = zipfile.ZipInfo(file.read(name_size).decode("utf-8" if flags & 0x800 else "cp437", "replace"))
        entry.compress_type, entry.compress_size, entry.file_size, entry.CRC = method, packed, size, checksum
        start = file.seek(extra_size, io.SEEK_CUR) + packed
        if not entry.is_dir():
            yield Member(entry.filename, size, functools.partial(zipfile.ZipExtFile, file, "r", entry))  # type: ignore[arg-type]
