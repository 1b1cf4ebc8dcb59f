"""The members of tar, zip and Parquet files, in one pass. Nothing is unpacked to disk."""

import contextlib
import encodings.aliases
import functools
import io
import sqlite3
import struct
import tarfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from enhtorch.errors import FileError, InputError, first_line
from enhtorch.io import parquet

SEPARATOR = "::"
_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst", ".tzst")
_ENDINGS = (*_TARS, ".zip", ".cbz", parquet.ENDING)
_LARGEST_HEADER = 2**24
_ZIP_HEADER = struct.Struct("<4sHHH4xIIIHH")
_ZIP_IS_UTF8 = 0x800  # The flag that marks an entry's name as UTF-8.
_ZIP_UNICODE_NAME = 0x7075  # The extra field that holds a Unicode copy of the name.
_ZIP_METHODS = {1: "Shrink", 6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}
_ZSTANDARD = b"\x28\xb5\x2f\xfd"


class Member(NamedTuple):
    """`open` works once, and only until the next member is taken.

    Attributes:
        size: what the archive says that it unpacks to.
        stored: the name's bytes, where the archive does not say how they are encoded.
        repeat: 2 for the second member of one name, and so on.
    """

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    stored: bytes = b""
    repeat: int = 1

    @property
    def label(self) -> str:
        """Return what follows the archive in a path. It names exactly one member."""
        return self.name if self.repeat == 1 else f"{self.name}{SEPARATOR}{self.repeat}"


def archive_ending(path: str) -> str | None:
    return next((ending for ending in _ENDINGS if path.lower().endswith(ending)), None)


def split_member(path: str) -> tuple[str, str] | None:
    """Return (archive, label), if `path` is ARCHIVE::MEMBER."""
    parts = path.split(SEPARATOR)
    for count in range(1, len(parts)):
        if archive_ending(archive := SEPARATOR.join(parts[:count])) and Path(archive).is_file():
            return archive, SEPARATOR.join(parts[count:])
    return None


def members(path: str, encoding: str | None = None, column: str | None = None) -> Iterator[Member]:
    """Yield the files in an archive, in its order.

    If it is damaged, a FileError follows those that can be read.

    Args:
        encoding: of names that are not UTF-8.
        column: of a Parquet file's images, if it has several.
    """
    with naming_damage(path):
        if archive_ending(path) == parquet.ENDING:
            yield from (_row_member(*row) for row in parquet.images(path, column))
            return
        with Path(path).open("rb") as file:
            is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06") or archive_ending(path) == ".zip"
            file.seek(0)
            yield from _numbered(_zip_members(file, encoding) if is_zip else _tar_members(file, encoding))


@contextlib.contextmanager
def naming_damage(path: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        cause = (
            getattr(error, "strerror", None) or f"is damaged or cut short ({first_line(error).rstrip(':')})"
        )
        raise FileError(path, cause) from error


def read_members(path: str, labels: Collection[str], limit: int) -> Iterator[tuple[str, bytes]]:
    """Return the members of these labels, whichever encoding their names were read in."""
    if archive_ending(path) == parquet.ENDING:
        for label in labels:
            with naming_damage(path):
                rows = list(parquet.image_at(path, label))
            yield from ((label, _row_member(*row).open().read()) for row in rows)
        return
    wanted, spellings = set(labels), {spelling: label for label in labels for spelling in _spellings(label)}
    for member in members(path):
        stored = member.stored + member.label[len(member.name) :].encode()
        if (label := member.label if member.label in wanted else spellings.get(stored, "")) in wanted:
            wanted.remove(label)
            refuse_over(member, limit)
            yield label, member.open().read(limit)
        if not wanted:
            return


def _spellings(label: str) -> Iterator[bytes]:
    for encoding in () if label.isascii() else set(encodings.aliases.aliases.values()):
        with contextlib.suppress(UnicodeError, LookupError):
            yield label.encode(encoding)


def _row_member(name: str, content: bytes | None) -> Member:
    def unpack() -> IO[bytes]:
        if content is None:
            raise InputError("holds no image's bytes: it is null, or only a path")
        return io.BytesIO(content)

    return Member(name, len(content or b""), unpack)


def _numbered(found: Iterator[Member]) -> Iterator[Member]:
    """A temporary database counts the names, so that memory does not grow with the archive."""
    with contextlib.closing(sqlite3.connect("", check_same_thread=False)) as seen:
        seen.execute("CREATE TABLE names (name BLOB PRIMARY KEY, count INTEGER) WITHOUT ROWID")
        for member in found:
            key = member.name.encode("utf-8", "surrogatepass")
            [earlier] = seen.execute("SELECT count FROM names WHERE name = ?", [key]).fetchone() or [0]
            seen.execute("REPLACE INTO names VALUES (?, ?)", [key, earlier + 1])
            yield member._replace(repeat=earlier + 1)


def _decoded(stored: bytes, encoding: str | None, otherwise: str) -> str:
    """A named encoding comes first, since a short name in it may happen to be valid UTF-8."""
    for attempt in filter(None, (encoding, "utf-8")):
        with contextlib.suppress(UnicodeError):
            return stored.decode(attempt)
    return otherwise


def refuse_over(member: Member, limit: int) -> None:
    if member.size > limit:
        raise InputError(
            f"would unpack to {member.size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB"
        )


def _tar_members(file: IO[bytes], encoding: str | None) -> Iterator[Member]:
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

    options: Any = {"tarinfo": Watched, "ignore_zeros": True, "encoding": "utf-8"}
    with tarfile.open(**_tar_source(file), **options) as tar:
        while entry := tar.next():
            tar.members.clear()  # type: ignore[attr-defined]  # It would keep every header.
            if not entry.isdir():
                stored = entry.name.encode("utf-8", "surrogateescape")
                name = _decoded(
                    stored,
                    None if "path" in entry.pax_headers and entry.name.isprintable() else encoding,
                    entry.name,
                )
                yield Member(name, entry.size, functools.partial(unpack, entry), stored)
    if "InvalidHeaderError" in events or "EOFHeaderError" not in events:
        raise tarfile.ReadError(
            "a header is unreadable" if "InvalidHeaderError" in events else "it has no end"
        )


def _tar_source(file: IO[bytes]) -> dict[str, Any]:
    start = file.read(6)
    file.seek(0)
    if start.startswith(_ZSTANDARD) or start[1:4] == b"\x2a\x4d\x18":  # pzstd starts with a frame to skip.
        import pyarrow

        return {"fileobj": pyarrow.CompressedInputStream(pyarrow.PythonFile(file, "r"), "zstd"), "mode": "r|"}
    marks = {b"\x1f\x8b": "r:gz", b"BZh": "r:bz2", b"\xfd7zXZ": "r:xz"}
    return {
        "fileobj": file,
        "mode": next((mode for mark, mode in marks.items() if start.startswith(mark)), "r:"),
    }


def _zip_members(file: IO[bytes], encoding: str | None) -> Iterator[Member]:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        yield from _salvaged(file, encoding)
        raise
    with archive:
        for entry in archive.infolist():
            if not entry.is_dir():
                yield _zip_member(entry, encoding, functools.partial(archive.open, entry))


def _zip_member(entry: zipfile.ZipInfo, encoding: str | None, open_entry: Callable[[], Any]) -> Member:
    def unpack() -> IO[bytes]:
        if entry.flag_bits & 1:
            raise InputError("is encrypted")
        try:
            return open_entry()
        except NotImplementedError as error:
            method = _ZIP_METHODS.get(entry.compress_type, f"number {entry.compress_type}")
            raise InputError(
                f"its compression method, {method}, is not read; pack it again with Deflate"
            ) from error

    if entry.flag_bits & _ZIP_IS_UTF8:
        return Member(entry.filename, entry.file_size, unpack)
    # macOS and Info-ZIP write UTF-8 without saying so. Others add it in a field of its own.
    stored, extra = entry.orig_filename.encode("cp437"), entry.extra
    while len(extra) >= 4 and (header := struct.unpack("<HH", extra[:4]))[0] != _ZIP_UNICODE_NAME:
        extra = extra[4 + header[1] :]
    if len(extra) > 9:
        return Member(extra[9 : 4 + header[1]].decode(errors="replace"), entry.file_size, unpack, stored)
    return Member(_decoded(stored, encoding, entry.filename), entry.file_size, unpack, stored)


def _salvaged(file: IO[bytes], encoding: str | None) -> Iterator[Member]:
    """A cut download lacks the directory at its end, but each member has a header of its own."""
    start = 0
    while file.seek(start) == start and len(header := file.read(_ZIP_HEADER.size)) == _ZIP_HEADER.size:
        mark, _, flags, method, checksum, packed, size, name_size, extra_size = _ZIP_HEADER.unpack(header)
        if mark != b"PK\x03\x04" or flags & 9:  # Encrypted, or with sizes that only follow the data.
            return
        entry = zipfile.ZipInfo(
            file.read(name_size).decode("utf-8" if flags & _ZIP_IS_UTF8 else "cp437", "replace")
        )
        entry.compress_type, entry.compress_size, entry.file_size, entry.CRC = method, packed, size, checksum
        entry.flag_bits, entry.extra = flags, file.read(extra_size)
        start = file.tell() + packed
        if not entry.is_dir():
            yield _zip_member(entry, encoding, functools.partial(zipfile.ZipExtFile, file, "r", entry))  # type: ignore[arg-type]
