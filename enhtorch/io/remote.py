"""Reading files behind URLs, through connections that may drop.

The web is read with urllib, which streams a file in one request whether or not the server
knows ranges. Every other protocol is fsspec's.
"""

import base64
import contextlib
import io
import shutil
import tempfile
import time
import urllib.error
import urllib.parse
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from enhtorch.errors import FileError, InputError, MissingExtraError, first_line, require
from enhtorch.io import urls

Result = TypeVar("Result")

NOT_FETCHED = "could not be fetched"
# The seconds before each further try. Together they outlast a server's restart.
PAUSES = (0.2, 1.0, 4.0)
# A connection that is silent for this many seconds counts as dropped.
_PATIENCE = 60
# Reading on through a gap of this many bytes is quicker than a new request.
_SMALL_GAP = 2**22
# This many bytes are asked of a connection at a time.
_CHUNK = 2**18
# These statuses below 500 mean "later" and not "never".
_BUSY = (408, 429)
_PARTIAL_CONTENT = 206


class FetchError(FileError):
    """A URL could not be read. That says nothing about the file, so it is worth another run."""

    def __init__(self, path: object, cause: str | Exception) -> None:
        text = str(cause) if isinstance(cause, str) else _describe(cause)
        super().__init__(path, text if text.startswith(NOT_FETCHED) else f"{NOT_FETCHED}: {text}")


def open_input(path: str, *, in_order: bool = False) -> io.BufferedReader:
    """Open a file or a URL. With `in_order`, the caller promises never to seek backwards."""
    if not urls.is_url(path):
        return Path(path).open("rb")
    stream = _Stream(path, in_order)
    if in_order or stream.can_jump:
        return io.BufferedReader(stream, _CHUNK)
    with stream, contextlib.ExitStack() as unless_done:
        copy: Any = unless_done.enter_context(tempfile.TemporaryFile())
        shutil.copyfileobj(stream, copy, _CHUNK)
        copy.seek(0)
        unless_done.pop_all()
        return copy


def size_of(file: IO[bytes]) -> int | None:
    """Return the size of a file from `open_input`, unless its server does not tell."""
    if isinstance(stream := getattr(file, "raw", None), _Stream):
        return stream.size
    position, size = file.tell(), file.seek(0, io.SEEK_END)
    file.seek(position)
    return size


def entries(url: str) -> dict[str, bool] | None:
    """Map the names in a remote folder to whether they are folders. Return None if it is no folder."""
    if urls.is_web(url):
        return None
    system, path = _file_system(url)
    if not _with_retries(url, lambda: system.isdir(path)):
        return None
    inside = path.rstrip("/") + "/"
    listed = _with_retries(url, lambda: system.ls(path, detail=True))
    named = {entry["name"].removeprefix(inside).rstrip("/"): entry["type"] == "directory" for entry in listed}
    return {name: named[name] for name in sorted(named) if name and "/" not in name}


def matches(pattern: str) -> list[str]:
    """Expand * in a URL, where its protocol can list files."""
    if "*" not in pattern or urls.is_web(pattern):
        return [pattern]
    system, path = _file_system(pattern)
    fixed, inner = pattern[: pattern.index("*")], path[: path.index("*")]
    found = [fixed + name.removeprefix(inner) for name in _with_retries(pattern, lambda: system.glob(path))]
    if not found:
        raise FileError(pattern, "matches no file")
    for url in found:
        urls.remember(urls.full(pattern).replace(pattern[pattern.index("*") :], url[len(fixed) :]))
    return sorted(found)


def _file_system(url: str) -> tuple[Any, str]:
    require("remote", "fsspec")
    import fsspec

    try:
        return fsspec.core.url_to_fs(urls.full(url))
    except ImportError as error:
        raise MissingExtraError(
            f"{url}: {first_line(error)}. enhtorch's 'remote' extra brings what s3:// and hf:// need"
        ) from None
    except ValueError as error:
        raise FileError(url, _describe(error)) from None
    except Exception as error:  # Some protocols connect at once, with errors of their own.
        raise FetchError(url, error) from None


def _describe(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    return urls.without_secrets(first_line(error))


def _is_lasting(error: Exception) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code < 500 and error.code not in _BUSY
    return isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | ValueError)


def _with_retries(url: str, attempt: Callable[[], Result]) -> Result:
    pauses = iter(PAUSES)
    while True:
        try:
            return attempt()
        except (InputError, MissingExtraError):
            raise
        except Exception as error:  # Each protocol has errors of its own.
            if _is_lasting(error) or (pause := next(pauses, None)) is None:
                # The original error may quote the credentials, so it is not chained.
                raise FetchError(url, error) from None
            time.sleep(pause)


class _Connection(NamedTuple):
    """`body` starts at byte `start` of a file of `size` bytes. `version` changes when the file does."""

    body: Any
    start: int
    size: int | None
    can_jump: bool
    version: str | None = None


def _connect(url: str, start: int) -> _Connection:
    if urls.is_web(url):
        return _request(urls.full(url), start)
    system, path = _file_system(url)
    body = system.open(path, "rb", block_size=_SMALL_GAP)
    size = body.seek(0, io.SEEK_END)
    body.seek(start)
    return _Connection(body, start, size, True, getattr(body, "details", {}).get("ETag"))


def _request(url: str, start: int) -> _Connection:
    import urllib.request  # It brings ssl and email with it, which a command on local files never needs.

    parts = urllib.parse.urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    path, query = (urllib.parse.quote(text, safe="%/:=&?~+!$,;'@()*[]") for text in parts[2:4])
    request = urllib.request.Request(parts._replace(netloc=host, path=path, query=query).geturl())
    request.add_header("Range", f"bytes={start}-")
    request.add_header("User-Agent", "enhtorch")
    if login:
        secret = urllib.parse.unquote_to_bytes(login if ":" in login else f"{login}:")
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(secret).decode()}")
    body = urllib.request.urlopen(request, timeout=_PATIENCE)
    is_part = body.status == _PARTIAL_CONTENT
    size = body.headers.get("Content-Range" if is_part else "Content-Length", "").rpartition("/")[2]
    known_size = int(size) if size.isdecimal() else None
    can_jump = is_part and known_size is not None
    return _Connection(body, start if is_part else 0, known_size, can_jump, body.headers.get("ETag"))


class _Stream(io.RawIOBase):
    """A remote file. After a dropped connection it goes on from the byte that it had reached."""

    def __init__(self, url: str, in_order: bool) -> None:
        self._url, self._in_order = url, in_order
        self._body: Any = None
        self._wanted = self._reached = 0
        first = _with_retries(url, lambda: _connect(url, 0))
        self._body, self.size, self.can_jump, self._version = first.body, *first[2:]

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
        content = _with_retries(self._url, lambda: self._read(len(buffer)))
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
        content = self._body.read(count)
        self._reached += len(content)
        if not content and self.size is not None and self._reached < self.size:
            raise ConnectionError(f"the connection dropped after {self._reached:,} of {self.size:,} bytes")
        return content

    def _reconnect(self) -> None:
        connection = _connect(self._url, self._wanted)
        self._body, self._reached = connection.body, connection.start
        if (connection.size, connection.version) != (self.size, self._version):
            raise FetchError(self._url, "it changed while it was being read")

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
