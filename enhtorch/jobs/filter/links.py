"""The contents of the links in a tar file. A link's target may be dropped, so each is written as a file."""

import functools
import posixpath
import tarfile
from typing import IO

from enhtorch.io.containers.base import Container, Member, refuse_over
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS, byte_limit

_MOST_HOPS = 8  # A longer chain of links is taken for a circle.


def is_link(member: Member) -> bool:
    return isinstance(member.header, tarfile.TarInfo) and not member.header.isfile()


class Links:
    """The contents of a tar file's links.

    At the first link, it reads the archive twice more, and keeps every link's target in `spool`.
    """

    def __init__(self, archive: Container, spool: IO[bytes]) -> None:
        self._archive, self._spool = archive, spool

    def content(self, member: Member) -> bytes | None:
        """Return the bytes that a link leads to, or None if it leads to no file in the archive."""
        if (span := self._spans.get(self._final(_own_name(member)))) is None:
            return None
        self._spool.seek(span[0])
        return self._spool.read(span[1])

    def _final(self, name: str) -> str:
        for _ in range(_MOST_HOPS):
            name = self._targets.get(name, name)
        return name

    @functools.cached_property
    def _targets(self) -> dict[str, str]:
        targets = {}
        for member in filter(is_link, self._archive.members()):
            start = posixpath.dirname(member.header.name) if member.header.issym() else ""
            targets[_own_name(member)] = posixpath.normpath(posixpath.join(start, member.header.linkname))
        return targets

    @functools.cached_property
    def _spans(self) -> dict[str, tuple[int, int]]:
        wanted, spans = set(map(self._final, self._targets)), {}
        for member in self._archive.members():
            if _own_name(member) in wanted and not is_link(member):
                refuse_over(member, byte_limit(DEFAULT_MAX_PIXELS))
                spans[_own_name(member)] = self._spool.tell(), self._spool.write(member.open().read())
        return spans


def _own_name(member: Member) -> str:
    return posixpath.normpath(member.header.name)
