"""A folder on a disk or in a bucket."""

import functools
import os
import posixpath
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import IO

from enhtorch.errors import InputError
from enhtorch.io import remote, urls
from enhtorch.io.containers.base import Container, Member


def entries(folder: str) -> dict[str, bool] | None:
    """Map the names in a folder to whether they are folders. Return None if it cannot be listed."""
    if urls.is_url(folder):
        return remote.entries(folder)
    try:
        with os.scandir(folder) as found:
            return {entry.name: os.path.isdir(entry) for entry in found}  # noqa: PTH112
    except OSError:
        return None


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
