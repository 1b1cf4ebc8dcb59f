"""From a table of scores to its sources, their samples, and the fate of each."""

import contextlib
import functools
import itertools
import os
import posixpath
import shutil
import tempfile
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from enhtorch.errors import FileError
from enhtorch.io import urls
from enhtorch.io.containers.archives import archive_ending, open_archive, split_member
from enhtorch.io.containers.base import SEPARATOR, Member, naming_damage
from enhtorch.io.containers.conventions import is_metadata
from enhtorch.io.containers.folder import Folder
from enhtorch.io.containers.parquet import Parquet, column_of
from enhtorch.io.retries import NOT_FETCHED, FetchError
from enhtorch.io.tables.inputs import inputs_of
from enhtorch.io.tables.parts import read_in_parts
from enhtorch.io.tables.reading import Table
from enhtorch.io.tables.results import settings_path
from enhtorch.jobs.filter.catalogues import open_catalogue
from enhtorch.jobs.filter.changes import Changes
from enhtorch.jobs.filter.ledger import LOOSE, Ledger, plain_name
from enhtorch.jobs.filter.rules import Judged, Rule
from enhtorch.jobs.filter.sources import (
    Source,
    Tops,
    ancestors,
    common_parents,
    files_of,
    is_within,
    location,
    name_sources,
    parent,
    shortened,
)

CHANGED = "has changed since it was scored; score it again"
NOT_HERE = "is in the table, but not here; run this where the table was made"
# This many of a table's first paths that are not ASCII decide its encoding, if it does not show one.
_PROBED_PATHS = 200


@dataclass
class Plan:
    """What `filter` will do.

    Attributes:
        ignored: the locations of the run's own files, which are no part of any source.
        left_out: inputs that will not be read at all, each with its reason if it has one.
    """

    table: Path
    ledger: Ledger
    encoding: str | None
    ignored: Collection[str]
    sources: list[Source] = field(default_factory=list, init=False)
    left_out: list[str] = field(default_factory=list, init=False)
    changes: Changes = field(default_factory=Changes, init=False)
    _archives: dict[str, Source] = field(default_factory=dict, init=False)
    _image_folders: set[str] = field(default_factory=set, init=False)
    _given_folders: set[str] = field(default_factory=set, init=False)

    def make(self, rule: Rule, opens_inputs: bool = True) -> None:
        """Make the plan. Without `opens_inputs`, it goes by the table's paths alone, and finds no sources."""
        self._location = functools.lru_cache(maxsize=16)(location)
        self._odd_labels = functools.cache(_odd_labels)
        lowest = self._read_table(rule)
        if opens_inputs:
            self._find_sources()
        for source in self._archives.values():
            self.ledger.link_by_key(source.place, source.container.most_images)
        for place in (LOOSE, *(source.place for source in self._archives.values())):
            self.ledger.link_by_name(place)
        if rule.best is not None:
            self.ledger.keep_best(rule.best, lowest)
        self.ledger.decide()
        self._count_changes()
        self.samples, self.has_class_folders = self.ledger.fates().total(), self.changes.are_classes

    def _find_sources(self) -> None:
        self._read_record()
        self._add_folders()
        for source in self._archives.values():
            self._add_archive(source)
        name_sources(self.sources)
        for source in self.sources:
            self._link_by_metadata(source)
        for place in {source.place for source in self.sources}:
            self.ledger.settle(place)

    def _count_changes(self) -> None:
        archives = {source.place: source.container for source in self._archives.values()}
        shown = functools.lru_cache(maxsize=16)(shortened)
        for place, label, is_kept, is_primary in self.ledger.outcomes():
            if place == LOOSE:
                folder, _, name = label.rpartition("/")
                self.changes.add(shown(folder), name, is_kept, is_primary)
            elif isinstance(archive := archives[place], Parquet):
                self.changes.add(archive.path, None, is_kept, is_primary)
            else:
                folder, _, name = plain_name(label).rpartition("/")
                self.changes.add(
                    archive.path + f"{SEPARATOR}{folder}" * bool(folder), name, is_kept, is_primary
                )

    def _read_table(self, rule: Rule) -> bool:
        """Fill the ledger, and return whether --best keeps the lowest scores."""
        lowest, repeats = None, 0
        for part in read_in_parts(self.table, ("path",), self._existing_paths):
            repeats += sum(not self._add_row(row) for row in rule.judge(part))
            if lowest is None and rule.best is not None:
                lowest = rule.prefers_lower(part)
        if repeats:
            warnings.warn(
                f"{self.table}: {repeats} rows repeat an earlier row's path, and are ignored", stacklevel=1
            )
        return bool(lowest)

    def _existing_paths(self, table: Table) -> int:
        """Say how well a reading of a table that is not UTF-8 fits. `score` writes a name's own bytes."""

        def exists(path: str) -> bool:
            if (member := split_member(path)) is None:
                return os.path.lexists(path)
            if urls.is_url(member[0]):
                return not path.isprintable() and settings_path(self.table).exists()
            return member[1] in self._odd_labels(member[0], self.encoding)

        odd = (path for path in table.texts("path") if not path.isascii())
        return sum(map(exists, itertools.islice(odd, _PROBED_PATHS)))

    def _add_row(self, row: Judged) -> bool:
        source, label = self._locate(row.path)
        if source is not None:
            source.container.column = source.container.column or column_of(label)
            key = source.container.key(plain_name(label))
            return self.ledger.add(source.place, label, key, row)
        if archive_ending(label):
            self._archive(row.path).error = row.error or "has a row of its own, and no image of it has one"
            return True
        self._image_folders.add(parent(label))
        return self.ledger.add(LOOSE, label, None, row)

    def _locate(self, path: str) -> tuple[Source | None, str]:
        """Return the archive and the label in it, or None and a loose file's location."""
        if SEPARATOR in path and (member := split_member(path, lambda one: self._is_archive(one, path))):
            return self._archive(member[0]), member[1]
        return None, location(urls.remember(path) if urls.is_url(path) else path)

    def _is_archive(self, archive: str, path: str) -> bool:
        return self._location(archive) in self._archives or not os.path.lexists(path)

    def _archive(self, path: str) -> Source:
        path = urls.remember(path) if urls.is_url(path) else path
        if (where := self._location(path)) not in self._archives:
            self._archives[where] = Source(open_archive(path, self.encoding), len(self._archives) + 1)
        return self._archives[where]

    def _read_record(self) -> None:
        journal = inputs_of(self.table)
        try:
            for entry in journal.entries():
                if "image" in entry:
                    member = split_member(entry["image"], lambda path: self._location(path) in self._archives)
                    if member is None:
                        self.ledger.note_checksum(LOOSE, location(entry["image"]), entry["crc32"])
                    elif source := self._archives.get(self._location(member[0])):
                        self.ledger.note_checksum(source.place, member[1], entry["crc32"])
                elif "folder" in entry:
                    self._given_folders.add(location(entry["folder"]))
                elif source := self._archives.get(location(entry["archive"])):
                    source.record = {name: entry[name] for name in ("size", "metadata")}
        except (KeyError, TypeError) as error:
            raise FileError(journal.path, "is damaged; delete it to filter without its checks") from error

    def _add_folders(self) -> None:
        wanted = {above for folder in self._image_folders for above in ancestors(folder)}
        given = self._given_folders & wanted
        others = (one for one in self._image_folders if given.isdisjoint(ancestors(one)))
        top_of = Tops(self.ledger, LOOSE)
        roots = set(map(top_of, [*given, *common_parents(others)]))
        bases = list(map(top_of, common_parents(self._image_folders)))
        wanted |= {above for path in self._archives for above in ancestors(parent(path))}
        for root in sorted(roots):
            if roots.isdisjoint(list(ancestors(root))[1:]):
                base = next(base for base in bases if is_within(root, base) or is_within(base, root))
                self.sources.append(Source(self._folder(root, wanted), LOOSE, base=base))
        for folder in sorted(self._given_folders & wanted):
            if roots.isdisjoint(ancestors(folder)):  # It stood for the archives in it.
                source = Source(self._folder(folder, wanted), LOOSE)
                self.left_out += (source.shown(member.name) for member in source.container.members())

    def _folder(self, root: str, wanted: set[str]) -> Folder:
        def enters(name: str) -> bool:
            folder = posixpath.join(root, name)
            partners = map(posixpath.dirname, self.ledger.layout.partners(f"{folder}/_"))
            return not wanted.isdisjoint([folder, *partners]) or posixpath.basename(name) == "annotations"

        def known() -> Iterator[str]:
            with self.ledger.for_this_thread() as ledger:
                yield from (image.label[len(root) + 1 :] for image in ledger.images(LOOSE, root))

        self.ledger.commit()
        return Folder(root, enters=enters, known=known, ignored={*self.ignored, *self._archives})

    def _add_archive(self, source: Source) -> None:
        path = source.container.path
        if not self.ledger.has_below(source.place, "."):
            self.left_out.append(f"{path} ({source.error})")
            return
        if source.error.startswith(NOT_FETCHED):
            raise FileError(path, "was scored only in part; finish it with enhtorch score --resume")
        if not urls.is_url(path):
            if not os.path.isfile(path):  # noqa: PTH113
                raise FileError(path, NOT_HERE)
            if source.record and source.record["size"] != Path(path).stat().st_size:
                raise FileError(path, CHANGED)
        self.sources.append(source)

    def _link_by_metadata(self, source: Source) -> None:
        """Join the files that one row of a metadata table names. That takes a pass of its own."""
        if (source.record and not source.record["metadata"]) or (
            urls.is_web(source.container.path) and source.is_folder
        ):
            return
        try:
            for member in source.container.members():
                if member.cell:
                    break  # A table of images holds no files.
                if is_metadata(member.name):
                    self._link_rows(source, member)
        except FileError as error:
            if error.path != source.container.path or isinstance(error, FetchError):
                raise  # The pass that copies decides what the archive's own damage costs.

    def _link_rows(self, source: Source, member: Member) -> None:
        name, shown = source.in_ledger(member.name), source.shown(member.label)
        with spooled(member, shown, self.ledger.path.parent) as file:
            catalogue = open_catalogue(name, shown, file)
            if catalogue is None or (resolver := files_of(catalogue, self.ledger, source.place)) is None:
                return
            for record in catalogue.records():
                if lead := resolver.lead(record.files):
                    for written in record.files:
                        labels = [image.label for image in resolver.images(written)]
                        self.ledger.link(
                            source.place, plain_name(labels[0]) if labels else resolver.name(written), lead
                        )


@contextlib.contextmanager
def spooled(member: Member, shown: str, folder: Path) -> Iterator[IO[bytes]]:
    """Yield a copy of a member that can seek, in a file without a name."""
    with tempfile.TemporaryFile(dir=folder) as copy:
        with naming_damage(shown), member.open() as file:
            shutil.copyfileobj(file, copy)
        copy.seek(0)
        yield copy


def _odd_labels(archive: str, encoding: str | None) -> set[str]:
    labels = set()
    with contextlib.suppress(FileError):  # The pass that copies names the damage.
        for member in open_archive(archive, encoding).members():
            labels |= set() if member.label.isascii() else {member.label}
    return labels
