"""From paths to jobs. An archive gives one for each image in it, with that image's bytes."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import NamedTuple

from enhtorch.errors import FileError, InputError, first_line
from enhtorch.io import archives, parquet
from enhtorch.io.images.formats import (
    IMAGE_EXTENSIONS,
    SIGNATURE_BYTES,
    UNREAD_EXTENSIONS,
    byte_limit,
    recognise,
)
from enhtorch.io.images.opening import Named, Source
from enhtorch.io.images.reading import pixel_count
from enhtorch.io.paths import Found
from enhtorch.io.tables.documents import storable

_IMAGE_WORDS = re.compile("png|jpe?g|webp|tif|bmp|gif|ima?g|bin")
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


@dataclass
class JobSource:
    """Turns files and archives into jobs.

    Attributes:
        match: gives an image its references.
        encoding: of an archive's names that are not UTF-8.
        column: of a Parquet file's images.
        skipped: counts, by their endings, the members that are no images that we read.
    """

    match: Callable[[Found], Job]
    done: Done
    max_pixels: int
    encoding: str | None = None
    column: str | None = None
    skipped: Counter[str] = field(default_factory=Counter)

    def jobs(self, files: Iterable[Found]) -> Iterator[Job]:
        for found in files:
            yield from (
                self._of_archive(found.path) if archives.archive_ending(found.path) else [self.match(found)]
            )

    def _of_archive(self, archive: str) -> Iterator[Job]:
        count, error, is_table = 0, None, archives.archive_ending(archive) == parquet.ENDING
        try:
            for member in archives.members(archive, self.encoding, self.column):
                name = PurePosixPath(member.name)
                ending, is_hidden = name.suffix.lower(), name.name.startswith(".") or "__MACOSX" in name.parts
                is_image = is_table or ending in IMAGE_EXTENSIONS
                # Such as 3f9a0c, or WebDataset's 1.png_left. A caption may start like a BMP file.
                may_be = not ending or _IMAGE_WORDS.search(ending)
                if is_hidden or not (is_image or may_be) or ending in UNREAD_EXTENSIONS:
                    self.skipped["hidden" if is_hidden else ending] += 1
                    continue
                path = f"{archive}{archives.SEPARATOR}{member.label}"
                # Earlier releases gave every member of one name the same path.
                if any(
                    self.done.has(spelling, once=True)
                    for spelling in (path, f"{archive}{archives.SEPARATOR}{member.name}")
                ):
                    count += 1
                    continue
                job = _with_content(
                    self.match(Found(str(name).lstrip("/"), "."))._replace(path=path), member, self.max_pixels
                )
                if is_image or recognise((job.content or b"")[:SIGNATURE_BYTES]):
                    count += 1
                    yield job
                else:
                    self.skipped[ending or "without an ending"] += 1
        except FileError as damage:
            error = damage.cause
        if (error or not count) and not self.done.has(archive):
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
