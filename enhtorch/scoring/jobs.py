"""From paths to jobs. An archive gives one for each image in it, with that image's bytes."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import PurePosixPath
from typing import NamedTuple

from enhtorch.errors import FileError, InputError, first_line
from enhtorch.io import archives
from enhtorch.io.images.formats import IMAGE_EXTENSIONS, UNREAD_EXTENSIONS, byte_limit, recognise
from enhtorch.io.images.opening import Named, Source
from enhtorch.io.images.reading import pixel_count
from enhtorch.io.paths import Found
from enhtorch.io.tables.documents import storable

_HEAD_BYTES = 2**20
_OTHER_FRAMES = 2**28  # What a member may hold beyond its first picture.


class Job(NamedTuple):
    """`reference` is a path or a signature, and `source` the enhancer's input.

    A job with an `error` only gets its row.
    """

    path: str
    reference: str | list[float] | None = None
    error: str | None = None
    content: bytes | None = None
    source: str | None = None

    @property
    def file(self) -> Source:
        return self.path if self.content is None else Named(self.path, self.content)


class Done:
    """The rows that an earlier run finished. An archive may hold one name twice, so they are counted."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()

    def add(self, path: str) -> None:
        self._counts[self._key(path)] += 1

    def has(self, path: str, once: bool = False) -> bool:
        if is_done := bool(self._counts) and self._counts[key := self._key(path)] > 0:
            self._counts[key] -= once
        return is_done

    @staticmethod
    def _key(path: str) -> str:
        file, separator, member = path.partition(archives.SEPARATOR)
        return storable(os.path.abspath(file) + separator + member)  # noqa: PTH100


def jobs_of(
    files: Iterable[Found], match: Callable[[Found], Job], done: Done, max_pixels: int, unread: Counter[str]
) -> Iterator[Job]:
    """Images in archives that are not read are counted in `unread`, by their endings."""
    for found in files:
        if archives.archive_ending(found.path):
            yield from _archive_jobs(found.path, match, done, max_pixels, unread)
        else:
            yield match(found)


def _archive_jobs(
    archive: str, match: Callable[[Found], Job], done: Done, max_pixels: int, unread: Counter[str]
) -> Iterator[Job]:
    count, error = 0, None
    try:
        for member in archives.members(archive):
            name, path = PurePosixPath(member.name), f"{archive}{archives.SEPARATOR}{member.name}"
            if name.name.startswith(".") or "__MACOSX" in name.parts:
                continue
            if name.suffix.lower() in UNREAD_EXTENSIONS:
                unread[name.suffix.lower()] += 1
            elif name.suffix.lower() in IMAGE_EXTENSIONS:
                count += 1
                if not done.has(path, once=True):
                    yield _with_content(
                        match(Found(str(name).lstrip("/"), "."))._replace(path=path), member, max_pixels
                    )
    except FileError as damage:
        error = damage.cause
    if (error or not count) and not done.has(archive):
        yield Job(archive, error=error or "holds no images")


def _with_content(job: Job, member: archives.Member, max_pixels: int) -> Job:
    try:
        archives.refuse_over(member, byte_limit(max_pixels))
        with member.open() as file:
            head = file.read(_HEAD_BYTES)
            if len(head) == _HEAD_BYTES:
                pixels = pixel_count(head)
                if not recognise(head) or (pixels or 0) > max_pixels:
                    return job._replace(content=head)  # The reader refuses it by its header.
                archives.refuse_over(member, byte_limit(pixels or max_pixels) + _OTHER_FRAMES)
            return job._replace(content=head + file.read(member.size))
    except InputError as error:
        return job._replace(error=str(error))
    except Exception as error:  # Each decompressor has errors of its own.
        return job._replace(error=f"cannot be unpacked: it is damaged or cut short ({first_line(error)})")
