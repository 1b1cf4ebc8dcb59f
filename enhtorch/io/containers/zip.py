"""Zip files, and what is left of one whose download was cut."""

import functools
import struct
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

from enhtorch.errors import InputError
from enhtorch.io.containers.base import Container, Member, decoded, numbered

ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_ZIP_HEADER = struct.Struct("<4sHHH4xIIIHH")
_ZIP_IS_UTF8 = 0x800  # The flag that marks an entry's name as UTF-8.
_ZIP_UNICODE_NAME = 0x7075  # The extra field that holds a Unicode copy of the name.
_ZIP_METHODS = {1: "Shrink", 6: "Implode", 9: "Deflate64", 93: "Zstandard", 95: "XZ", 98: "PPMd"}


class Zip(Container):
    def _members(self) -> Iterator[Member]:
        with self._opened() as file:
            yield from numbered(zip_members(file, self.encoding))


def zip_members(file: IO[bytes], encoding: str | None) -> Iterator[Member]:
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
        return Member(entry.filename, entry.file_size, unpack, header=entry)
    # macOS and Info-ZIP write UTF-8 without saying so. Others add it in a field of its own.
    stored, extra = entry.orig_filename.encode("cp437"), entry.extra
    while len(extra) >= 4 and (header := struct.unpack("<HH", extra[:4]))[0] != _ZIP_UNICODE_NAME:
        extra = extra[4 + header[1] :]
    if len(extra) > 9:
        return Member(
            extra[9 : 4 + header[1]].decode(errors="replace"), entry.file_size, unpack, stored, header=entry
        )
    return Member(decoded(stored, encoding, entry.filename), entry.file_size, unpack, stored, header=entry)


def _salvaged(file: IO[bytes], encoding: str | None) -> Iterator[Member]:
    """Yield the members of a truncated zip file. It lacks its directory, but each member has a header."""
    start = 0
    while file.seek(start) == start and len(header := file.read(_ZIP_HEADER.size)) == _ZIP_HEADER.size:
        mark, _, flags, method, checksum, packed, size, name_size, extra_size = _ZIP_HEADER.unpack(header)
        if mark != b"PK\x03\x04" or flags & 9:  # The member is encrypted, or its sizes only follow its data.
            return
        entry = zipfile.ZipInfo(
            file.read(name_size).decode("utf-8" if flags & _ZIP_IS_UTF8 else "cp437", "replace")
        )
        entry.compress_type, entry.compress_size, entry.file_size, entry.CRC = method, packed, size, checksum
        entry.flag_bits, entry.extra = flags, file.read(extra_size)
        start = file.tell() + packed
        if not entry.is_dir():
            yield _zip_member(entry, encoding, functools.partial(zipfile.ZipExtFile, file, "r", entry))  # type: ignore[arg-type]
