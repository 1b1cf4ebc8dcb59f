"""From paths to jobs. An archive gives one for each image in it, with that image's bytes."""

import itertools
import os
import re
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import NamedTuple

from torch import Tensor

from enhtorch.errors import FileError, InputError, first_line, is_dead_worker
from enhtorch.io import remote, urls
from enhtorch.io.containers.archives import archive_ending, open_archive, split_member
from enhtorch.io.containers.base import SEPARATOR, Container, Member, refuse_over
from enhtorch.io.containers.conventions import is_metadata
from enhtorch.io.images.formats import (
    IMAGE_EXTENSIONS,
    SIGNATURE_BYTES,
    UNREAD_EXTENSIONS,
    byte_limit,
    recognise,
)
from enhtorch.io.images.opening import Named, Source
from enhtorch.io.images.reading import pixel_count
from enhtorch.io.journal import Entry
from enhtorch.io.paths import SYSTEM_FOLDERS, Found
from enhtorch.io.retries import FetchError
from enhtorch.io.tables.documents import storable

_IMAGE_WORDS = re.compile("png|jpe?g|webp|tif|bmp|gif|ima?g|bin")
_HEAD_BYTES = 2**20
_OTHER_FRAMES = 2**28  # What a member may hold beyond its first picture.
_FETCHED_AT_ONCE = 8  # Single images wait on the network's latency, and not on its speed.


class Job(NamedTuple):
    """One image to score. `reference` is a path, a signature or an image, and `source` the enhancer's input.

    A job with an `error` only gets its row. One with an `image` has been decoded already.
    With a `map_path`, its map of artefacts is drawn there. If its content `may_be_cut` by a dropped
    connection, a failure to decode it says nothing about the file.
    """

    path: str
    reference: str | list[float] | Tensor | None = None
    error: str | None = None
    content: bytes | None = None
    source: str | None = None
    image: Tensor | None = None
    map_path: str | None = None
    may_be_cut: bool = False

    @property
    def file(self) -> Source:
        return self.path if self.content is None else Named(self.path, self.content)


class Done:
    """The rows that an earlier run finished. An archive may hold one name twice, so they are counted."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._in_archive: Counter[str] = Counter()
        self._whole: set[str] = set()

    def add(self, path: str) -> None:
        self._counts[self._key(path)] += 1
        if member := split_member(path, lambda _: True):
            self._in_archive[self._key(member[0])] += 1

    def add_if_whole(self, archive: Entry) -> None:
        """Take an archive for done, if it is as recorded and each of its images has a row."""
        path = archive["archive"]
        is_same = urls.is_url(path) or (os.path.isfile(path) and os.path.getsize(path) == archive["size"])  # noqa: PTH113, PTH202
        if is_same and self._in_archive[self._key(path)] >= archive["images"]:
            self._whole.add(self._key(path))

    def has_all_of(self, path: str) -> bool:
        return self._key(path) in self._whole if archive_ending(path) else self.has(path)

    def has(self, path: str, once: bool = False) -> bool:
        if is_done := bool(self._counts) and self._counts[key := self._key(path)] > 0:
            self._counts[key] -= once
        return is_done

    @staticmethod
    def _key(path: str) -> str:
        file, separator, member = path.partition(SEPARATOR)
        return storable(urls.absolute(file) + separator + member)


@dataclass
class JobSource:
    """Turns files and archives into jobs.

    Attributes:
        match: gives an image its references.
        encoding: the encoding of an archive's names that are not UTF-8.
        column: the column that holds a Parquet file's images.
        record: is told of each archive that was read to its end.
        wants: is asked about each member's path. An image that it refuses is counted, and gets no job.
        skipped: counts, by their endings, the members that are no images that we read.
    """

    match: Callable[[Found], Job]
    done: Done
    max_pixels: int
    encoding: str | None = None
    column: str | None = None
    record: Callable[[Entry], None] = lambda entry: None
    wants: Callable[[str], bool] = lambda path: True
    skipped: Counter[str] = field(default_factory=Counter)

    def jobs(self, files: Iterable[Found]) -> Iterator[Job]:
        def is_remote_image(found: Found) -> bool:
            return urls.is_url(found.path) and not archive_ending(found.path)

        for are_remote, group in itertools.groupby(files, is_remote_image):
            if are_remote:
                yield from self._fetched_ahead(group)
                continue
            for found in group:
                yield from self._of_archive(found.path) if archive_ending(found.path) else [self.match(found)]

    def _fetched_ahead(self, files: Iterable[Found]) -> Iterator[Job]:
        waiting: deque[Future[Job]] = deque()
        with ThreadPoolExecutor(_FETCHED_AT_ONCE) as threads:
            for found in files:
                waiting.append(threads.submit(_fetched, self.match(found), self.max_pixels))
                if len(waiting) > _FETCHED_AT_ONCE:
                    yield waiting.popleft().result()
            yield from (job.result() for job in waiting)

    def _of_archive(self, path: str) -> Iterator[Job]:
        archive = open_archive(path, self.encoding, self.column)
        entry: Entry = {"archive": path, "images": 0, "metadata": False}
        try:
            yield from self._of_members(archive, entry)
            error = None if entry["images"] else "holds no images"
        except FileError as damage:
            error = FetchError(path, damage.cause).cause if archive.may_be_cut else damage.cause
        if error is None:
            self.record({**entry, "size": archive.size})
        elif not self.done.has(path):
            yield Job(path, error=error)

    def _of_members(self, archive: Container, entry: Entry) -> Iterator[Job]:
        for member in archive.members():
            name = PurePosixPath(member.name)
            entry["metadata"] |= is_metadata(member.name)
            is_image = member.cell is not None or name.suffix.lower() in IMAGE_EXTENSIONS
            if kind := _skipped_as(name, is_image):
                self.skipped[kind] += 1
                continue
            path = f"{archive.path}{SEPARATOR}{member.label}"
            # Earlier releases gave every member of one name the same path.
            spellings = (path, f"{archive.path}{SEPARATOR}{member.name}")
            is_wanted = self.wants(path)
            if (is_image and not is_wanted) or any(self.done.has(name, once=True) for name in spellings):
                entry["images"] += 1
                continue
            job = self.match(Found(str(name).lstrip("/"), "."))._replace(path=path)
            job = _with_content(job, member, self.max_pixels, archive.may_be_cut)
            if is_image or recognise((job.content or b"")[:SIGNATURE_BYTES]):
                entry["images"] += 1
                yield from [job] * is_wanted
            else:
                self.skipped[name.suffix.lower() or "without an ending"] += 1


def _skipped_as(name: PurePosixPath, is_image: bool) -> str | None:
    """Return what to count a member as, if its name alone rules it out."""
    ending = name.suffix.lower()
    if name.name.startswith(".") or not SYSTEM_FOLDERS.isdisjoint(name.parts):
        return "hidden"
    # Such as 3f9a0c, or WebDataset's 1.png_left. A caption may start like a BMP file.
    may_be_image = is_image or not ending or _IMAGE_WORDS.search(ending)
    return None if may_be_image and ending not in UNREAD_EXTENSIONS else ending


def _fetched(job: Job, max_pixels: int) -> Job:
    """Return the job with the bytes of its URL, or with the reason why there are none."""
    try:
        file = remote.open_input(job.path, in_order=True)
        member = Member(job.path, (size := remote.size_of(file)) or _OTHER_FRAMES, lambda: file)
        with file:
            return _with_content(job._replace(may_be_cut=size is None), member, max_pixels)
    except FileError as error:
        return job._replace(error=error.cause)


def _with_content(job: Job, member: Member, max_pixels: int, may_be_cut: bool = False) -> Job:
    try:
        refuse_over(member, byte_limit(max_pixels))
        with member.open() as file:
            head = file.read(_HEAD_BYTES)
            if len(head) == _HEAD_BYTES:
                pixels = pixel_count(head)
                if not recognise(head) or (pixels or 0) > max_pixels:
                    return job._replace(content=head)  # The reader refuses it by its header.
                refuse_over(member, byte_limit(pixels or max_pixels) + _OTHER_FRAMES)
            return job._replace(content=head + file.read(member.size))
    except FetchError:
        raise
    except InputError as error:
        return job._replace(error=str(error))
    except Exception as error:  # Each decompressor has errors of its own.
        if is_dead_worker(error):
            raise
        if may_be_cut:
            raise FetchError(job.path, error) from None
        return job._replace(error=f"cannot be unpacked: it is damaged or cut short ({first_line(error)})")
