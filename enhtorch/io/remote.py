"""Reading files behind URLs, through connections that may drop. Two versions of a file are never joined."""

import contextlib
import gzip
import io
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from enhtorch.io import urls
from enhtorch.io.connections import connect
from enhtorch.io.retries import FetchError, with_retries

_SMALL_GAP = 2**22  # Reading on through a gap of this many bytes is quicker than a new request.
_CHUNK = 2**18  # This many bytes are asked of a connection at a time.
_GZIP = ("gzip", "x-gzip")
# Buckets also send labels such as aws-chunked or utf-8 in Content-Encoding, which change no byte.
_OTHER_CODINGS = ("br", "zstd", "deflate", "compress", "x-compress")


def open_input(path: str, *, in_order: bool = False) -> io.BufferedReader:
    """Open a file or a URL. With `in_order`, the caller promises never to seek backwards."""
    if not urls.is_url(path):
        return Path(path).open("rb")
    stream = _Stream(path, in_order)
    codings = [name for name in re.split(r"[\s,]+", stream.coding) if name in (*_GZIP, *_OTHER_CODINGS)]
    if not codings and (in_order or stream.can_jump):
        return io.BufferedReader(stream, _CHUNK)
    with stream, contextlib.ExitStack() as unless_done:
        copy: Any = unless_done.enter_context(tempfile.TemporaryFile())
        try:
            shutil.copyfileobj(_decoded(path, stream, codings), copy, _CHUNK)
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise FetchError(path, f"its Content-Encoding, gzip, cannot be unpacked ({error})") from None
        copy.seek(0)
        copy.may_be_cut = stream.size is None and not codings
        unless_done.pop_all()
        return copy


def _decoded(url: str, file: Any, codings: list[str]) -> IO[bytes]:
    for coding in codings[::-1]:
        if coding not in _GZIP:
            raise FetchError(url, f"it is served with the Content-Encoding {coding}, and only gzip is read")
        file = gzip.GzipFile(fileobj=io.BufferedReader(file))
    return file


def size_of(file: IO[bytes]) -> int | None:
    """Return the size of a file from `open_input`, unless its server does not tell.

    Without a size, a dropped connection looks like a file that was cut.
    """
    if isinstance(stream := getattr(file, "raw", None), _Stream):
        return stream.size
    if getattr(file, "may_be_cut", False):
        return None
    position, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(position)
    return size


class _Stream(io.RawIOBase):
    """A remote file. After a dropped connection it goes on from the byte that it had reached.

    If the server cannot prove that a range is of the same version, the file is read again from its start,
    and a checksum shows that the bytes so far are the same.
    """

    def __init__(self, url: str, in_order: bool) -> None:
        self._url, self._in_order = url, in_order
        self._body: Any = None
        self._wanted = self._reached = self._checksum = 0
        self._furthest = (0, 0)  # The most bytes that a connection has given, and their checksum.
        self._first = first = with_retries(url, lambda: connect(url))
        self._body, self.size, self.coding = first.body, first.size, first.coding
        self.can_jump = first.validator is not None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._wanted = max(0, offset + (0, self._wanted, self.size or 0)[whence])
        return self._wanted

    def readinto(self, buffer: Any) -> int:
        if self.size is not None and self._wanted >= self.size:
            return 0
        content = with_retries(self._url, lambda: self._read(len(buffer)))
        buffer[: len(content)] = content
        self._wanted += len(content)
        return len(content)

    def close(self) -> None:
        self._hang_up()
        super().close()

    def _read(self, count: int) -> bytes:
        gap = self._wanted - self._reached
        if gap < 0 or (gap > _SMALL_GAP and self.can_jump and not self._in_order):
            self._hang_up()
        with self._hanging_up_on_failure():
            if self._body is None:
                self._reconnect()
            while self._reached < self._wanted and self._take(min(_CHUNK, self._wanted - self._reached)):
                pass
            return self._take(count)

    def _take(self, count: int) -> bytes:
        seen, checksum = self._furthest
        content = self._body.read(min(count, seen - self._reached) if self._reached < seen else count)
        self._reached += len(content)
        if not content and self._reached < max(self.size or 0, seen):
            raise ConnectionError(f"the connection dropped after {self._reached:,} bytes")
        if not self.can_jump:
            self._checksum = zlib.crc32(content, self._checksum)
            if self._reached == seen and self._checksum != checksum:
                raise self._changed()
            self._furthest = max(self._furthest, (self._reached, self._checksum))
        return content

    def _reconnect(self) -> None:
        connection = connect(self._url, self._wanted, self._first.validator)
        self._body, self._reached, self._checksum = connection.body, connection.start, 0
        self._system = connection.system
        if (connection.size, connection.version) != (self.size, self._first.version):
            raise self._changed()
        if connection.start > self._wanted:
            raise FetchError(self._url, "the server sent another part of the file than was asked for")

    def _changed(self) -> FetchError:
        return FetchError(self._url, "it changed while it was being read")

    @contextlib.contextmanager
    def _hanging_up_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            self._hang_up()
            raise

    def _hang_up(self) -> None:
        if self._body is not None:
            self._body.close()
            self._body = None
