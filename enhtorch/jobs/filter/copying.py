"""One pass over a source: its kept samples go to a writer, and every other file is accounted for."""

import io
import posixpath
import re
import tempfile
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import IO

from enhtorch.errors import FileError, InputError, first_line, warn_once
from enhtorch.io import urls
from enhtorch.io.containers.base import Member, Sample, refuse_over
from enhtorch.io.containers.conventions import is_about_the_whole, is_metadata
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS, IMAGE_EXTENSIONS, byte_limit
from enhtorch.io.retries import FetchError
from enhtorch.jobs.filter.catalogues import Catalogue, Record, may_be_catalogue, open_catalogue
from enhtorch.jobs.filter.ledger import Image, plain_name, renamed
from enhtorch.jobs.filter.links import Links, is_link
from enhtorch.jobs.filter.planning import CHANGED, NOT_HERE, Plan, spooled
from enhtorch.jobs.filter.references import Mentions, card_without_counts
from enhtorch.jobs.filter.rules import NOT_SCORED
from enhtorch.jobs.filter.sources import Source, files_of, is_within, safe_name
from enhtorch.jobs.filter.writing import Item, Writer

# Of all YAML files, only a YOLO dataset's is carried over. Another may hold anything, such as a password.
_NAMES_CLASSES = re.compile(rb"^names\s*:", re.MULTILINE)


@dataclass
class Report:
    """What became of one source.

    Attributes:
        left_out: what could not be placed.
        notes: what its user should know of the files that were written.
        files: how many were written.
        samples: how many were written.
    """

    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    files: int = 0
    samples: int = 0
    kept_classes: Counter[str] = field(default_factory=Counter)
    dropped_classes: Counter[str] = field(default_factory=Counter)


class Copy:
    """Copies the kept samples of one source. It may run in a thread of its own.

    Args:
        seen: has a byte for each image in the ledger, which is set once that image was met.
        mirrors: keeps each name as it is, since the output holds this source alone.
    """

    def __init__(self, plan: Plan, source: Source, writer: Writer, seen: bytearray, mirrors: bool) -> None:
        self._plan, self._source, self._writer = plan, source, writer
        self._seen, self._mirrors = seen, mirrors
        self._report, self._has_kept = Report(), dict[str, bool]()
        self._left_out = self._report.left_out
        self._scored_at = plan.table.stat().st_mtime

    def run(self) -> Report:
        source, damage = self._source, None
        with self._plan.ledger.for_this_thread() as self._ledger, self._temporary_file() as spool:
            self._links, self._mentions = Links(source.container, spool), Mentions(source, self._ledger)
            try:
                for sample in source.container.samples(self._mains):
                    self._check_size()
                    self._take(sample)
            except FileError as error:
                if error.path != source.container.path or isinstance(error, FetchError):
                    raise
                damage = error
            if (missing := self._first_missing()) is not None:
                raise damage or missing
        if damage is not None:
            self._left_out.append(f"the rest of {damage.path} ({damage.cause})")
        if (
            self._plan.has_class_folders
        ):  # Loaders number the folders, so an empty one keeps the others' labels.
            for folder in (folder for folder, has_kept in self._has_kept.items() if folder and not has_kept):
                self._writer.add_folder(folder)
        self._report.notes += self._mentions.notes(self._left_out)
        return self._report

    def _temporary_file(self) -> IO[bytes]:
        return tempfile.TemporaryFile(dir=self._plan.ledger.path.parent)

    def _mains(self, label: str) -> tuple[Image, ...]:
        source = self._source
        if label.endswith("/") or is_metadata(label):
            return ()
        return self._ledger.primaries(source.place, source.in_ledger(label), source.container.key)

    def _check_size(self) -> None:
        record, size = self._source.record, self._source.container.size
        if record and None not in (record["size"], size) and record["size"] != size:
            raise InputError(f"{self._source.container.path}: {CHANGED}")

    def _take(self, sample: Sample) -> None:
        kept = tuple(primary for primary in sample.owner if primary.reason is None)
        is_whole_row = sample.row is not None and self._writer.takes_rows
        if sample.row is not None and not sample.owner:
            self._left_out.append(self._source.shown(sample.label))
            return
        for column, names in (sample.classes or {}).items():
            counts = self._report.kept_classes if kept else self._report.dropped_classes
            counts.update(
                f"{column} {name}" for name in {*map(str, names if isinstance(names, list) else [names])}
            )
        for member in sample.members:
            image = self._ledger.image(self._source.place, self._source.in_ledger(member.label))
            content = None if image is None else self._verified(member, image)
            if not sample.owner or (image is None and self._stands_alone(member, sample.owner)):
                self._take_ownerless(member)
                continue
            folder = posixpath.dirname(self._output_name(member) or "")
            self._has_kept[folder] = self._has_kept.get(folder, False) or bool(kept)
            if kept and not is_whole_row:
                self._take_part(member, content, kept, image)
        if kept and is_whole_row:
            self._writer.add_row(sample.row)
            self._report.samples += len(kept)

    def _take_part(
        self, member: Member, content: bytes | None, kept: tuple[Image, ...], image: Image | None
    ) -> None:
        if content is None:
            content = self._links.content(member) if is_link(member) else self._content(member)
        if content is None:
            self._left_out.append(f"{self._source.shown(member.label)} (a link to no file in the archive)")
        elif self._put(member, content, kept, image) and image is not None:
            self._report.samples += image.is_primary
        elif image is None:
            self._mentions.look_in(member, content)

    def _stands_alone(self, member: Member, primaries: tuple[Image, ...]) -> bool:
        """Say whether this is an image that was not scored, and only shares its stem with one that was."""
        source = self._source
        is_image = PurePosixPath(member.name).suffix.lower() in IMAGE_EXTENSIONS
        if not is_image or member.cell is not None or source.container.key(member.name) is not None:
            return False
        name = plain_name(source.in_ledger(member.label))
        stems = {posixpath.splitext(plain_name(primary.label))[0] for primary in primaries}
        return posixpath.splitext(name)[0] in stems and not self._ledger.is_linked(source.place, name)

    def _verified(self, member: Member, image: Image) -> bytes | None:
        """Refuse an image that is not the one that was scored. Return its bytes, if they had to be read."""
        self._seen[image.id] = 1
        path = self._source.in_ledger(member.name) if self._source.is_folder else self._source.container.path
        if image.crc32 is None:
            if not self._source.record and not urls.is_url(path) and _modified(path) > self._scored_at:
                warn_once(
                    f"{path} is newer than the table, and may have changed since it was scored",
                    str(self._plan.table),
                )
            return None
        if image.reason is not None and self._source.is_folder and urls.is_url(path):
            return None  # It would be fetched only to be dropped.
        if zlib.crc32(content := self._content(member)) != image.crc32:
            raise FileError(self._source.shown(member.label), CHANGED)
        return content

    def _content(self, member: Member) -> bytes:
        try:
            refuse_over(member, byte_limit(DEFAULT_MAX_PIXELS))
            with member.open() as file:
                return file.read()
        except FileError:
            raise
        except (InputError, PermissionError) as error:
            raise FileError(self._source.shown(member.label), error) from error
        except Exception as error:  # Each decompressor has errors of its own.
            cause = f"cannot be unpacked ({first_line(error)})"
            raise FileError(self._source.shown(member.label), cause) from error

    def _output_name(self, member: Member) -> str | None:
        """Return the member's name in the output, or None if it lies above all that is written."""
        source = self._source
        if self._mirrors:
            return member.name
        if not source.is_folder:
            return safe_name(f"{source.folder}/{member.name if member.cell else renamed(member.label)}")
        path = source.in_ledger(member.name)
        return path[len(source.base) :].lstrip("/") if is_within(path, source.base) else None

    def _put(
        self, member: Member, content: bytes, primaries: tuple[Image, ...], image: Image | None = None
    ) -> bool:
        name = self._output_name(member)
        item = Item(
            name or "", io.BytesIO(content), member.header if self._mirrors else None, primaries, image
        )
        is_written = name is not None and self._writer.add(item)
        self._report.files += is_written
        self._left_out += [] if is_written else [self._source.shown(member.label)]
        return is_written

    def _take_ownerless(self, member: Member) -> None:
        shown = self._source.shown(member.label)
        is_file = not member.name.endswith("/") and not is_link(member)
        if is_file and may_be_catalogue(member.name) and not posixpath.basename(member.name).startswith("."):
            with spooled(member, shown, self._plan.ledger.path.parent) as file:
                catalogue = open_catalogue(self._source.in_ledger(member.name), shown, file)
                if catalogue is not None and self._cut_down(member, catalogue):
                    return
        elif is_file and is_about_the_whole(member.name):
            content = self._content(member)
            if not member.name.lower().endswith((".yaml", ".yml")) or _NAMES_CLASSES.search(content):
                self._take_description(member, content)
                return
        self._left_out.append(shown)

    def _take_description(self, member: Member, content: bytes) -> None:
        if self._put(member, written := card_without_counts(content), ()):
            self._mentions.look_in_description(member, written, self._plan.samples)
            if written != content:
                shown = self._source.shown(member.label)
                self._report.notes.append(
                    f"{shown} counted the whole set, and is written without those counts"
                )

    def _cut_down(self, member: Member, catalogue: Catalogue) -> bool:
        """Write the catalogue with the kept samples alone, and say whether it has a place in the output."""
        name, resolver = self._output_name(member), files_of(catalogue, self._ledger, self._source.place)
        if name is None or resolver is None:
            if is_metadata(member.name) and not any(record.files for record in catalogue.records()):
                warnings.warn(
                    f"{catalogue.shown}: no column is called file_name, so no row can be matched to an image",
                    stacklevel=1,
                )
            return False
        strays: list[str] = []

        def kept_mains(record: Record) -> list[Image]:
            if not (primaries := resolver.primaries(record.files)):
                strays.append(f"the entry for {next(iter(record.files), 'no file')} in {catalogue.shown}")
            if kept := [primary for primary in primaries if primary.reason is None]:
                self._mentions.look_in_record(member, record, resolver.folder)
            return kept

        if self._writer.takes_columns:
            for record in catalogue.records():
                self._writer.add_columns(kept_mains(record), record.cells, catalogue.types)
            if member.name.lower().endswith(".json"):
                strays.append(
                    f"what {catalogue.shown} holds beside images and annotations, such as categories"
                )
        else:
            with self._temporary_file() as file:
                catalogue.write(file, lambda record: bool(kept_mains(record)))
                self._report.files += self._writer.add(
                    Item(name, file, member.header if self._mirrors else None)
                )
        self._left_out += strays
        return True

    def _first_missing(self) -> FileError | None:
        source = self._source
        for image in self._ledger.images(source.place, source.top):
            if image.is_kept and image.reason != NOT_SCORED and not self._seen[image.id]:
                if source.is_folder:
                    return FileError(image.label, NOT_HERE)
                return FileError(source.shown(image.label), "is in the table, but not in that archive")
        return None


def _modified(path: str) -> float:
    try:
        return Path(path).stat().st_mtime
    except OSError:
        return 0
