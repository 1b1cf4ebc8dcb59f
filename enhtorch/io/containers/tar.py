"""Tar files, plain or compressed, read from start to end. Their samples are WebDataset's."""

import functools
import io
import re
import sys
import tarfile
from collections.abc import Iterator
from typing import IO, Any

from enhtorch.errors import InputError, missing_package
from enhtorch.io import urls
from enhtorch.io.containers.base import Container, Member, decoded, numbered
from enhtorch.io.containers.zip import ZIP_MARKS, zip_members

_LARGEST_HEADER = 2**24
_ZSTANDARD = b"\x28\xb5\x2f\xfd"
# `zstd --long=31` looks back 2 GB, which a decoder refuses unless it is told otherwise.
_LONGEST_WINDOW = 31 if sys.maxsize > 2**32 else 30
_KEY = re.compile(r"(?:.*/)?[^./]+(?=\.[^/]*$)", re.DOTALL)


class Tar(Container):
    most_images = 16

    def key(self, name: str) -> str | None:
        """Return the path up to the first dot of the file's name, as WebDataset does."""
        return match[0] if (match := _KEY.match(name)) else None

    def _members(self) -> Iterator[Member]:
        with self._opened(in_order=True) as file:
            is_misnamed_zip = file.peek(4).startswith(ZIP_MARKS) and not urls.is_url(self.path)
            yield from numbered((zip_members if is_misnamed_zip else _tar_members)(file, self.encoding))


def _tar_members(file: io.BufferedReader, encoding: str | None) -> Iterator[Member]:
    events: set[str] = set()

    class Watched(tarfile.TarInfo):
        """It notices a bad header or a missing end, which tarfile silently takes for the end."""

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
                name = decoded(
                    stored,
                    None if "path" in entry.pax_headers and entry.name.isprintable() else encoding,
                    entry.name,
                )
                yield Member(name, entry.size, functools.partial(unpack, entry), stored, header=entry)
    if "InvalidHeaderError" in events or "EOFHeaderError" not in events:
        raise tarfile.ReadError(
            "a header is unreadable" if "InvalidHeaderError" in events else "it has no end"
        )


def import_zstd() -> Any:
    """Import the Zstandard package. Only .zst files need it, so nothing else fails without it."""
    try:
        if sys.version_info >= (3, 14):
            from compression import zstd
        else:
            from backports import zstd
    except ImportError as error:
        raise missing_package(error, "backports.zstd") from error
    return zstd


def _tar_source(file: io.BufferedReader) -> dict[str, Any]:
    start = file.peek(6)
    if start.startswith(_ZSTANDARD) or start[1:4] == b"\x2a\x4d\x18":  # pzstd starts with a frame to skip.
        zstd = import_zstd()
        options: Any = {zstd.DecompressionParameter.window_log_max: _LONGEST_WINDOW}
        return {"fileobj": zstd.ZstdFile(file, options=options), "mode": "r:"}
    marks = {b"\x1f\x8b": "r:gz", b"BZh": "r:bz2", b"\xfd7zXZ": "r:xz"}
    return {
        "fileobj": file,
        "mode": next((mode for mark, mode in marks.items() if start.startswith(mark)), "r:"),
    }
