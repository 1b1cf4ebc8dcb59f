"""Listing and opening files through fsspec, which serves every protocol but the web's."""

import contextlib
import fnmatch
import posixpath
import re
from collections.abc import Iterator
from typing import Any

from enhtorch.errors import FileError, MissingExtraError, first_line, require
from enhtorch.io import urls
from enhtorch.io.retries import FetchError, described, with_retries

_WILDCARD = re.compile(r"[*?\[]")


def file_system(url: str) -> tuple[Any, str]:
    require("remote", "fsspec")
    import fsspec

    try:
        return fsspec.core.url_to_fs(urls.full(url))
    except ImportError as error:
        raise MissingExtraError(
            f"{url}: {first_line(error)}. enhtorch's 'remote' extra brings what s3:// and hf:// need"
        ) from None
    except ValueError as error:
        raise FileError(url, described(error)) from None
    except Exception as error:  # Some protocols connect at once, with errors of their own.
        raise FetchError(url, error) from None


def _kind(url: str) -> str | None:
    """Return "directory" or "file", or None if nothing is there. fsspec's isdir would hide a failure."""
    system, path = file_system(url)

    def look() -> str | None:
        with contextlib.suppress(FileNotFoundError):
            return str(system.info(path)["type"])
        system.invalidate_cache(path)  # A cached listing may be older than the file.
        with contextlib.suppress(FileNotFoundError):
            return str(system.info(path)["type"])
        return None

    return with_retries(url, look)


def entries(url: str) -> dict[str, bool] | None:
    """Map the names in a remote folder to whether they are folders. Return None if it is no folder."""
    if urls.is_web(url) or _kind(url) != "directory":
        return None
    system, path = file_system(url)
    inside = path.rstrip("/") + "/"
    listed = with_retries(url, lambda: system.ls(path, detail=True))
    named = {entry["name"].removeprefix(inside).rstrip("/"): entry["type"] == "directory" for entry in listed}
    return {name: named[name] for name in sorted(named) if name and "/" not in name}


def matches(pattern: str) -> list[str]:
    """Expand *, **, ? and [abc] in a URL whose protocol can list files, unless a file has that very name."""
    wildcard = _WILDCARD.search(pattern, pattern.find("/", pattern.index("://") + 3) + 1 or len(pattern))
    if wildcard is None or urls.has_query(pattern) or _kind(pattern):
        return [pattern]
    cut = pattern.rindex("/", 0, wildcard.start())
    parts, chain, source = pattern[cut + 1 :].partition("::")  # As in zip://*.png::s3://bucket/a.zip.
    found = sorted(set(_matching(pattern[: cut + 1], parts.split("/"), chain + source)))
    if not found:
        raise FileError(pattern, "matches no file")
    return [url + chain + source for url in found]


def _matching(folder: str, parts: list[str], source: str) -> Iterator[str]:
    """Return the files that match. Unlike fsspec's glob, this raises an error if a listing fails."""
    if parts[0] == "**":
        yield from _matching(folder, parts[1:] or ["*"], source)
    for name, is_folder in (entries(folder + source) or {}).items():
        if parts[0] == name or fnmatch.fnmatchcase(name, parts[0]):
            rest = parts if parts[0] == "**" else parts[1:]
            if not any(rest):
                yield posixpath.join(folder, name)
            elif is_folder:
                yield from _matching(posixpath.join(folder, name), rest, source)
