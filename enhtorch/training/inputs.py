"""The images that a list of paths stands for, and this rank's share of those that are not stored yet.

An input is known by its path, size and time, so a restart reads no photo. A URL is known by itself.
"""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from enhtorch.io import urls
from enhtorch.io.containers.archives import archive_ending, split_member
from enhtorch.io.containers.base import SEPARATOR
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.paths import Found
from enhtorch.jobs.score.jobs import Done, Job, JobSource
from enhtorch.training.ranks import rank_and_count
from enhtorch.training.store.index import Store


class Input(NamedTuple):
    """One image to read, with the `key` and the `archive` of its record."""

    key: int
    archive: int
    job: Job


def _key(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest())


def key_of_file(path: str) -> int:
    if urls.is_url(path):
        return _key(path)
    try:
        status = os.stat(path)  # noqa: PTH116 (Path would double the time of a restart)
    except (OSError, ValueError):
        return _key(path)  # Its reader names the fault.
    return _key(f"{urls.absolute(path)} {status.st_size} {status.st_mtime_ns}")


class Inputs:
    """Paths of images, of archives, and of members as ARCHIVE::MEMBER. Each may be a URL.

    Attributes:
        keys: the key of each path.
        is_archive: whether a path stands for all the images in it.
        is_member: whether it stands for one of them.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self.paths, self._archives = paths, dict[str, int]()
        found = np.fromiter(map(self._identified, paths), "u8, ?, ?", len(paths))
        self.keys, self.is_archive, self.is_member = (found[name] for name in ("f0", "f1", "f2"))

    def _identified(self, path: str) -> tuple[int, bool, bool]:
        if member := split_member(path, self._is_file):
            return _key(f"{self._add_archive(member[0])} {member[1]}"), False, True
        if archive_ending(path):
            return self._add_archive(path), True, False
        return key_of_file(path), False, False

    def _is_file(self, path: str) -> bool:
        return path in self._archives or os.path.isfile(path)  # noqa: PTH113

    def _add_archive(self, path: str) -> int:
        if path not in self._archives:
            self._archives[path] = key_of_file(path)
        return self._archives[path]

    def unread(self, store: Store, at_archives_end: Callable[[int, int], None]) -> Iterator[Input]:
        """Yield this rank's share of what the store lacks. A damaged archive gives a job with an error.

        `at_archives_end` is told the key of each archive that was read to its end, and its number of images.
        """
        rank, count = rank_and_count()
        is_new = store.with_key(self.keys) < 0
        files = np.flatnonzero(is_new & ~self.is_archive & ~self.is_member)
        files = files[files % count == rank]
        jobs = _source().jobs(Found(self.paths[i]) for i in files)
        yield from (Input(int(self.keys[i]), 0, job) for i, job in zip(files, jobs))

        members, wholes = (
            np.sort(self.keys[is_new & self.is_member]),
            set(self.keys[self.is_archive].tolist()),
        )
        unfinished = wholes - store.finished_archives()
        for i in map(int, np.flatnonzero(is_new & self.is_member)):
            unfinished.add(self._archives[(split_member(self.paths[i], self._is_file) or "")[0]])

        def is_wanted(archive: int, key: int) -> bool:
            if archive in wholes:
                return bool(store.with_key(key) < 0)
            return key in members[members.searchsorted(np.uint64(key)) :][:1].tolist()

        # Each rank gets whole archives. All ranks read the few that are left over, and share their images.
        dealt = len(self._archives) // count * count
        for place, (path, archive) in enumerate(self._archives.items()):
            if archive in unfinished and (place >= dealt or place % count == rank):
                sharers = count if place >= dealt else 1
                yield from _members(path, archive, is_wanted, (rank % sharers, sharers), at_archives_end)


def _source() -> JobSource:
    return JobSource(lambda found: Job(found.path), Done(), DEFAULT_MAX_PIXELS)


def _members(
    path: str,
    archive: int,
    is_wanted: Callable[[int, int], bool],
    share: tuple[int, int],
    at_end: Callable[[int, int], None],
) -> Iterator[Input]:
    def key_of(member: str) -> int:
        return _key(f"{archive} {member.removeprefix(path + SEPARATOR)}")

    source = _source()
    source.wants = lambda member: (key := key_of(member)) % share[1] == share[0] and is_wanted(archive, key)
    source.record = lambda entry: at_end(archive, entry["images"])
    for job in source.jobs([Found(path)]):
        yield Input(archive, 0, job) if job.path == path else Input(key_of(job.path), archive, job)
