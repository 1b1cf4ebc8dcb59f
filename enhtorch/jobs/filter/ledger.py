"""Every scored image, its sample and its fate, in a database on disk so that any number of them fit."""

import contextlib
import functools
import itertools
import math
import posixpath
import re
import sqlite3
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from enhtorch.io.containers.base import SEPARATOR
from enhtorch.io.containers.conventions import Layout, stems
from enhtorch.io.tables.documents import storable
from enhtorch.jobs.filter.rules import NOT_SCORED, Judged

# All loose files are in this place, under their absolute paths. Archives are numbered from 1.
LOOSE = 0
# An image with such a word in its ending describes another, and is the last choice for a primary image.
_DERIVED = re.compile("mask|seg|depth|label|normal|alpha|edge|thumb", re.IGNORECASE)
_BROKEN_PAIR = "with a partner that was not scored"
_SCHEMA = """
PRAGMA journal_mode = OFF;
PRAGMA synchronous = OFF;
CREATE TABLE images (
    id INTEGER PRIMARY KEY, place INTEGER, stem TEXT, label TEXT, key TEXT,
    score REAL, reason TEXT, crc32 INTEGER, is_primary INTEGER DEFAULT 1, path BLOB, is_kept INTEGER
);
CREATE UNIQUE INDEX by_stem ON images (place, stem, label);
CREATE INDEX by_key ON images (place, key) WHERE key IS NOT NULL;
CREATE TABLE parts (place INTEGER, name TEXT, owner INTEGER, PRIMARY KEY (place, name, owner)) WITHOUT ROWID;
"""
_FIELDS = "images.id, label, reason, crc32, is_primary, is_kept"
_BELOW = "place = ? AND stem >= ? AND stem < ?"
_LAST_LETTER = "\U0010ffff"


class Image(NamedTuple):
    """A row of the table. If it is a primary image, its sample is dropped for `reason`, or else kept.

    `is_kept` says what becomes of its sample, and is None until the ledger has decided.
    """

    id: int
    label: str
    reason: str | None
    crc32: int | None
    is_primary: bool
    is_kept: bool | None


def renamed(label: str, mark: str = "-") -> str:
    """Return a name for a label. The second a.jpg becomes a-2.jpg, and the second a.txt goes with it."""
    name, _, repeat = label.rpartition(SEPARATOR)
    if not (name and repeat.isdecimal()):
        return label
    key = min(stems(name), key=len, default=name)
    return f"{key}{mark}{repeat}{name[len(key) :]}"


@functools.lru_cache(maxsize=16)
def plain_name(label: str) -> str:
    """Return the one spelling by which files are related to each other."""
    return posixpath.normpath(renamed(storable(label), SEPARATOR).replace("\\", "/"))


def _stem(name: str) -> str:
    return next(stems(name), name)


def _below(place: int, folder: str) -> tuple[int, str, str]:
    start = "" if folder == "." else plain_name(folder).rstrip("/") + "/"
    return place, start, start + _LAST_LETTER


class Ledger:
    """One thread's connection to the database. A `place` is an archive's number, or LOOSE."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self.layout, is_new = path, layout, not path.exists()
        # One thread fills it before any other reads it, and a cluster's file system may have no locks.
        self._database = sqlite3.connect(
            f"{path.absolute().as_uri()}?nolock=1", uri=True, check_same_thread=False
        )
        self._run = self._database.execute
        if is_new:
            self._database.executescript(_SCHEMA)

    def for_this_thread(self) -> contextlib.closing["Ledger"]:
        return contextlib.closing(Ledger(self.path, self.layout))

    def close(self) -> None:
        self._database.commit()
        self._database.close()

    def commit(self) -> None:
        self._database.commit()

    def add(self, place: int, label: str, key: str | None, row: Judged) -> bool:
        """Add an image, and say whether it is new. `key` is its container's key for its sample."""
        stem, path = _stem(plain_name(label)), row.path.encode("utf-8", "surrogateescape")
        values = (place, stem, storable(label), None if key == stem else key, row.score, row.reason, path)
        columns = "place, stem, label, key, score, reason, path"
        return (
            self._run(f"INSERT OR IGNORE INTO images ({columns}) VALUES (?,?,?,?,?,?,?)", values).rowcount
            == 1
        )

    def note_checksum(self, place: int, label: str, crc32: int) -> None:
        values = (crc32, place, _stem(plain_name(label)), storable(label))
        self._run("UPDATE images SET crc32 = ? WHERE place = ? AND stem = ? AND label = ?", values)

    def image(self, place: int, label: str) -> Image | None:
        found = self._images("stem = ? AND label = ?", place, _stem(plain_name(label)), storable(label))
        return found[0] if found else None

    def named(self, place: int, name: str) -> list[Image]:
        """Return the images whose plain name this is."""
        return [
            image for image in self._images("stem = ?", place, _stem(name)) if plain_name(image.label) == name
        ]

    def has_below(self, place: int, folder: str) -> bool:
        return next(self.images(place, folder), None) is not None

    def images(self, place: int, folder: str = ".") -> Iterator[Image]:
        """Yield the images in a folder and below it."""
        query = f"SELECT {_FIELDS} FROM images WHERE {_BELOW} ORDER BY stem"
        return map(Image._make, self._run(query, _below(place, folder)))

    def kept_samples(self, place: int, folder: str = ".") -> int:
        query = f"SELECT count(*) FROM images WHERE {_BELOW} AND is_primary AND is_kept"
        return self._run(query, _below(place, folder)).fetchone()[0]

    def kept_paths(self) -> Iterator[bytes]:
        return (path for [path] in self._run("SELECT path FROM images WHERE is_kept ORDER BY id"))

    def outcomes(self) -> Iterator[tuple[int, str, bool, bool]]:
        """Yield each image's place and label, whether it is kept, and whether it is a primary image."""
        return self._run("SELECT place, label, is_kept, is_primary FROM images")

    def primaries(self, place: int, label: str, key: Callable[[str], str | None]) -> tuple[Image, ...]:
        """Return the primary images of the samples that a file belongs to. It may be one itself."""
        name = plain_name(label)
        if linked := self._linked(place, name):
            return linked
        image = self.image(place, label)
        related = [image] if image else self._beside(place, name)
        if not related and (shared := key(name)):
            related = self._images("key = ?", place, shared)
        return self.primary_images_of(place, related)

    def primary_images_of(self, place: int, images: Iterable[Image]) -> tuple[Image, ...]:
        found = ((one,) if one.is_primary else self._linked(place, plain_name(one.label)) for one in images)
        return tuple(dict.fromkeys(itertools.chain.from_iterable(found)))

    def is_linked(self, place: int, name: str) -> bool:
        return bool(self._linked(place, name))

    def link(self, place: int, name: str, primary: Image) -> None:
        """Make the file of this plain name a part of the sample of `primary`."""
        self._run("INSERT OR IGNORE INTO parts VALUES (?, ?, ?)", (place, name, primary.id))

    def link_by_key(self, place: int, most_images: float) -> None:
        """Join the images that share their container's key. The plainest name is the primary image."""
        query = (
            "SELECT coalesce(key, stem) AS shared FROM images WHERE place = ? GROUP BY 1 HAVING count(*) > 1"
        )
        for [key] in self._run(f"{query} AND count(*) <= ?", (place, most_images)):
            images = sorted({*self._images("key = ?", place, key), *self._images("stem = ?", place, key)})
            primary = min(images, key=lambda image: _rank(plain_name(image.label)[len(key) :]))
            for image in images:
                if not self._linked(place, name := plain_name(image.label)):
                    self.link(place, name, primary)
        self.settle(place)

    def link_by_name(self, place: int) -> None:
        """Join a.mask.png to a.jpg, and masks/a.png to images/a.jpg. But a.1.jpg stands alone."""
        for image in self.images(place):
            name = plain_name(image.label)
            own = _stem(name)
            shorter = [stem for stem in stems(own) if re.search(r"[^\d.]", own[len(stem) :])]
            elsewhere = [stem for lead in self.layout.leads(name)[::-1] for stem in stems(lead)]
            # The shortest stem comes first, so that a.mask.small.png joins a.jpg and not its mask.
            for stem in [*elsewhere[::-1], *shorter[::-1]]:
                primaries = self.primary_images_of(place, self._images("stem = ?", place, stem))
                if primaries and not self._linked(place, name):
                    for primary in primaries:
                        self.link(place, name, primary)
                        if image.reason == NOT_SCORED and self._is_paired(name):
                            self._run("UPDATE images SET reason = ? WHERE id = ?", (_BROKEN_PAIR, primary.id))
                    break
        self.settle(place)

    def _is_paired(self, name: str) -> bool:
        return any(follower in name.split("/")[:-1] for _, follower in self.layout.pairs)

    def settle(self, place: int) -> None:
        """Clear `is_primary` on images that belong to another sample."""
        for name, group in itertools.groupby(
            self._run("SELECT name, owner FROM parts WHERE place = ? ORDER BY name", [place]),
            lambda row: row[0],
        ):
            primaries = {primary for _, primary in group}
            for image in self.named(place, name):
                self._run("UPDATE images SET is_primary = ? WHERE id = ?", (image.id in primaries, image.id))

    def keep_best(self, share: float, lowest: bool) -> None:
        ranked = "FROM images WHERE is_primary AND score IS NOT NULL"
        count = math.ceil(round(share * self._run(f"SELECT count(*) {ranked}").fetchone()[0], 6))
        rest = f"SELECT id {ranked} ORDER BY score {'ASC' if lowest else 'DESC'}, id LIMIT -1 OFFSET ?"
        reason = f"not among the {'lowest' if lowest else 'highest'} {100 * share:g} %"
        self._run(f"UPDATE images SET reason = ? WHERE reason IS NULL AND id IN ({rest})", (reason, count))

    def decide(self) -> None:
        """Set `is_kept` on every image. One that is part of several samples is kept if any of them is."""
        self._run("UPDATE images SET is_kept = reason IS NULL WHERE is_primary")
        for place, *fields in self._run(f"SELECT place, {_FIELDS} FROM images WHERE NOT is_primary"):
            is_kept = any(primary.is_kept for primary in self.primary_images_of(place, [Image._make(fields)]))
            self._run("UPDATE images SET is_kept = ? WHERE id = ?", (is_kept, fields[0]))
        self.commit()

    def fates(self) -> Counter[str | None]:
        """Count the samples by why they are dropped. The kept ones are under None."""
        query = "SELECT reason, count(*) FROM images WHERE is_primary GROUP BY reason ORDER BY reason"
        return Counter(dict(self._run(query).fetchall()))

    def count(self) -> int:
        return self._run("SELECT count(*) FROM images").fetchone()[0]

    def _images(self, condition: str, place: int, *values: str) -> list[Image]:
        rows = self._run(f"SELECT {_FIELDS} FROM images WHERE place = ? AND {condition}", (place, *values))
        return list(map(Image._make, rows))

    def _linked(self, place: int, name: str) -> tuple[Image, ...]:
        """Follow the links from a file. An image that it was linked to may have joined another since."""
        query = (
            f"SELECT {_FIELDS} FROM parts JOIN images ON images.id = owner WHERE parts.place = ? AND name = ?"
        )
        primaries, followed, waiting = [], {name}, [name]
        while waiting:
            for image in map(Image._make, self._run(query, (place, waiting.pop())).fetchall()):
                if image.is_primary:
                    primaries.append(image)
                elif (further := plain_name(image.label)) not in followed:
                    followed.add(further)
                    waiting.append(further)
        return tuple(dict.fromkeys(primaries))

    def _beside(self, place: int, name: str) -> list[Image]:
        """Return the images that a.jpg.json or a.txt describes, here or in a partner of its folder."""
        for stem in itertools.chain(*map(stems, [name, *self.layout.partners(name)])):
            if found := self.named(place, stem) or self._images("stem = ?", place, stem):
                return found
        return []


def _rank(ending: str) -> tuple[bool, int, bool]:
    return bool(_DERIVED.search(ending)), ending.count("."), ending.lower() == ".png"
