"""A folder on a disk or in a bucket."""

import functools
import os
import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

from enhtorch.errors import FileError, InputError
from enhtorch.io import buckets, remote, urls
from enhtorch.io.containers.base import Container, Member


def entries(folder: str) -> dict[str, bool] | None:
    """Map the names in a folder to whether they are folders. Return None if there is no such folder."""
    if urls.is_url(folder):
        return buckets.entries(folder)
    try:
        with os.scandir(folder) as found:
            return {entry.name: is_folder(entry) for entry in found}
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise FileError(folder, f"cannot be listed: {error.strerror}") from error


def is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:  # A link may lead in a circle.
        return False


@dataclass
class Folder(Container):
    """The files in some of the folders below `path`. Any other folder is one member, named with a slash.

    Attributes:
        enters: says whether a folder, given relative to `path`, is wanted.
        known: gives the names of all files, for a place that cannot be listed, such as a web server.
        ignored: absolute paths that are no part of the data.
    """

    enters: Callable[[str], bool] = lambda _: True
    known: Callable[[], Iterable[str]] = tuple
    ignored: Collection[str] = ()

    def _members(self) -> Iterator[Member]:
        for name in self.known() if urls.is_web(self.path) else self._below(""):
            yield Member(name, 0, functools.partial(_open, posixpath.join(self.path, name)))

    def _below(self, folder: str) -> Iterator[str]:
        found = entries(posixpath.join(self.path, folder)) or {}
        for entry in sorted(found):
            name = posixpath.join(folder, entry)
            if posixpath.join(self.path, name) in self.ignored:
                continue
            if found[entry] and self.enters(name):
                yield from self._below(name)
            else:
                yield f"{name}/" if found[entry] else name


def _open(path: str) -> IO[bytes]:
    if not urls.is_url(path) and not os.path.isfile(path):  # noqa: PTH113
        raise InputError("is no regular file")  # Opening a pipe would wait for ever.
    return remote.open_input(path, in_order=True)
