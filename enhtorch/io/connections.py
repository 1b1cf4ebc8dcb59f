"""One request for a remote file, from some byte on.

The web is read with urllib, which streams a file in one request whether or not the server knows ranges.
"""

import base64
import io
import re
from typing import Any, NamedTuple
from urllib import parse
from urllib.error import HTTPError

from enhtorch.io import buckets, urls
from enhtorch.io.retries import moment_of

_TIMEOUT = 60  # A connection that is silent for this many seconds counts as dropped.
_BLOCK = 2**22  # fsspec asks for this many bytes at a time.
_PARTIAL_CONTENT = 206
_NO_SUCH_RANGE = 416
_RANGE = re.compile(r"bytes (\d+)-\d+/(\d*)")
# Each kind of bucket states a file's version under a key of its own.
_VERSION_KEYS = ("ETag", "etag", "generation", "blob_id", "LastModified", "mtime")


class Connection(NamedTuple):
    """An open response, whose `body` starts at byte `start` of a file of `size` bytes.

    Attributes:
        version: all that the server says of which version it serves.
        validator: what proves that a later range is of the same version. Without one, no range is asked for.
        coding: the Content-Encoding of the bytes.
        system: fsspec's file system, which may close the body once nothing refers to it.
    """

    body: Any
    start: int
    size: int | None
    version: tuple[Any, ...] = ()
    validator: str | None = None
    coding: str = ""
    system: Any = None


def connect(url: str, start: int = 0, validator: str | None = None) -> Connection:
    if urls.is_web(url):
        return _request(urls.full(url), start if validator else 0, validator)
    system, path = buckets.file_system(url)
    if start:  # A cached listing would hide a new version.
        system.invalidate_cache(path)
    body = system.open(path, "rb", block_size=_BLOCK)
    size, details = body.seek(0, io.SEEK_END), getattr(body, "details", None) or {}
    body.seek(start)
    return Connection(body, start, size, tuple(map(details.get, _VERSION_KEYS)), "its version", "", system)


def _request(url: str, start: int, validator: str | None) -> Connection:
    import urllib.request  # It brings ssl with it, which a command on local files never needs.

    parts = parse.urlsplit(url)
    login, _, host = parts.netloc.rpartition("@")
    path, query = (parse.quote(text, safe="%/:=&?~+!$,;'@()*[]") for text in parts[2:4])
    headers = {"Range": f"bytes={start}-", "User-Agent": "enhtorch", "Accept-Encoding": "identity"}
    headers |= {"If-Range": validator} if validator else {}
    request = urllib.request.Request(
        parts._replace(netloc=host, path=path, query=query).geturl(), None, headers
    )
    if login:
        secret = parse.unquote_to_bytes(login if ":" in login else f"{login}:")
        request.add_unredirected_header("Authorization", f"Basic {base64.b64encode(secret).decode()}")
    try:
        return _answered(urllib.request.urlopen(request, timeout=_TIMEOUT))
    except HTTPError as error:
        if error.code == _NO_SUCH_RANGE and not start:  # Only an empty file has no first byte.
            return Connection(io.BytesIO(), 0, 0)
        raise


def _answered(body: Any) -> Connection:
    headers, start, validator = body.headers, 0, None
    size, coding = headers.get("Content-Length", ""), headers.get("Content-Encoding", "").lower()
    if body.status == _PARTIAL_CONTENT:
        if not (part := _RANGE.match(headers.get("Content-Range", ""))):
            raise ValueError("the server sent a part of the file, and did not say which")
        start, size = int(part[1]), part[2]
        validator = _strong_validator(headers) if size else None
    version = headers.get("ETag") or headers.get("Last-Modified"), coding
    return Connection(body, start, int(size) if size.isdecimal() else None, version, validator, coding)


def _strong_validator(headers: Any) -> str | None:
    """Return a value for If-Range: a strong ETag, or a date at least a second old (RFC 9110, 13.1.5)."""
    if tag := headers.get("ETag"):
        return None if tag.startswith("W/") else str(tag)
    modified, now = (moment_of(headers.get(name)) for name in ("Last-Modified", "Date"))
    return headers["Last-Modified"] if modified is not None and now is not None and modified < now else None
