"""The inputs that a table's images come from, and the names that their files get in an output."""

import itertools
import os
import posixpath
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from enhtorch.errors import InputError
from enhtorch.filtering.catalogues import Catalogue, may_be_catalogue, open_catalogue
from enhtorch.filtering.ledger import Image, Ledger, plain_name
from enhtorch.io import remote, urls
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.base import SEPARATOR, Container, naming_damage
from enhtorch.io.containers.conventions import PARALLEL_FOLDERS, is_metadata
from enhtorch.io.containers.folder import Folder, entries
from enhtorch.io.journal import Entry

# A dataset's top is looked for this many folders above its images, as in set/data/images/train.
_LEVELS = 4
# No more JSON files than this are opened in one folder, to see whether one describes the images.
_PROBED_FILES = 20


@dataclass
class Source:
    """A folder or an archive, and where the ledger has its images.

    Attributes:
        name: its own name under the output of --mirror.
        folder: what its files' names start with, when all sources go into one output.
        base: what is cut from the start of those names first.
        record: what `score` recorded of an archive that it read to its end.
        error: what the table says of an archive as a whole.
    """

    container: Container
    place: int
    name: str = ""
    folder: str = ""
    base: str = ""
    record: Entry | None = None
    error: str = ""

    @property
    def is_folder(self) -> bool:
        return isinstance(self.container, Folder)

    def in_ledger(self, label: str) -> str:
        return posixpath.join(self.container.path, label) if self.is_folder else label

    def shown(self, label: str) -> str:
        """Return a member's path for a message."""
        if not self.is_folder:
            return f"{self.container.path}{SEPARATOR}{label}"
        return self.in_ledger(label).removeprefix(location(".").rstrip("/") + "/")


def location(path: str) -> str:
    """Return an absolute path or a URL, with forward slashes."""
    return path.rstrip("/") if urls.is_url(path) else Path(urls.absolute(path)).as_posix()


def parent(folder: str) -> str:
    """Return the folder above. The top of a disk or of a server is its own parent."""
    return folder if re.fullmatch(r".*://[^/]*", folder) else posixpath.dirname(folder) or folder


def ancestors(folder: str) -> Iterator[str]:
    """Yield the folder, and then each one above it."""
    yield folder
    while (above := parent(folder)) != folder:
        yield (folder := above)


def is_within(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


def common_parents(folders: Iterable[str]) -> list[str]:
    """Return the deepest folder that holds all of these, for each disk or server."""
    found: dict[str, str] = {}
    for folder in folders:
        *_, top = ancestors(folder)
        found[top] = next(one for one in ancestors(found.get(top, folder)) if is_within(folder, one))
    return list(found.values())


def safe_name(name: str) -> str:
    """Return a path that stays inside the output, on any system."""
    parts = [part for part in re.split(r"[/\\]", re.sub(r"^[A-Za-z]:|\0", "", name)) if part not in ("", ".")]
    return "/".join("_" if part == ".." else part for part in parts) or "_"


def name_sources(sources: list[Source]) -> None:
    """Give each source its own name, with as many of its folders as tell it from the others."""
    paths = [location(source.container.path) for source in sources]
    tops = common_parents(map(parent, paths))
    for source, path in zip(sources, paths):
        top = next(top for top in tops if is_within(path, top))
        inside = path[len(top) :] if path != top else PurePosixPath(path).name
        source.name = safe_name(
            (re.sub(r".*://", "", top).replace(":", "_") if len(tops) > 1 else "") + "/" + inside
        )
    archives = [source for source in sources if not source.is_folder]
    bare = [source.name[: -len(archive_ending(source.name) or "")] for source in archives]
    for folders in ([posixpath.basename(name) for name in bare], bare, [source.name for source in archives]):
        if len(set(folders)) == len(folders):
            break
    for source, folder in zip(archives, folders):
        source.folder = folder if len(sources) > 1 else ""


def files_of(catalogue: Catalogue, ledger: Ledger, place: int) -> "Resolver | None":
    """Return how to find the catalogue's files, or None if it names no image in the table."""
    for folder in dict.fromkeys(catalogue.folders()):
        resolver = Resolver(folder, ledger, place)
        is_possible = ledger.has_below(place, plain_name(folder))
        if is_possible and any(
            resolver.images(name) for record in catalogue.records() for name in record.files
        ):
            return resolver
    return None


@dataclass
class Resolver:
    """Finds the images that a catalogue names, relative to `folder`."""

    folder: str
    ledger: Ledger
    place: int

    def name(self, written: str) -> str:
        return plain_name(posixpath.join(self.folder, written))

    def images(self, written: str) -> list[Image]:
        for spelling in dict.fromkeys(_spellings(written)):
            if found := self.ledger.named(self.place, self.name(spelling)):
                return found
        return []

    def lead(self, files: list[str]) -> Image | None:
        """Return the first of a record's files that the table has."""
        return next((image for name in files for image in self.images(name)), None)

    def mains(self, files: list[str]) -> tuple[Image, ...]:
        return self.ledger.mains_of(self.place, filter(None, [self.lead(files)]))


def _spellings(name: str) -> Iterator[str]:
    """Spreadsheets pad a name or save it in a code page, and macOS stores its accents apart."""
    yield from (name, name.strip())
    if not name.isascii():
        yield name.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        yield from (unicodedata.normalize(form, name) for form in ("NFC", "NFD"))


def dataset_top(folder: str, ledger: Ledger, place: int) -> str:
    """Return the highest folder, from this one up, that holds labels or metadata for the table's images."""
    top, above = folder, list(ancestors(folder))[: _LEVELS + 1]
    for below, candidate in itertools.pairwise(above):
        try:
            found = entries(candidate) or {}
            has_labels = posixpath.basename(below) == "images" and any(map(found.get, PARALLEL_FOLDERS))
            holders = [
                candidate,
                *[posixpath.join(candidate, "annotations")] * found.get("annotations", False),
            ]
            if has_labels or any(_describes_images(holder, ledger, place) for holder in holders):
                top = candidate
        except remote.FetchError:
            break  # A bucket may let us list one prefix and not those above it.
    return top


def _describes_images(folder: str, ledger: Ledger, place: int) -> bool:
    names = [
        name
        for name, is_folder in (entries(folder) or {}).items()
        if not is_folder and may_be_catalogue(name)
    ]
    for name in sorted(names, key=lambda name: (name.endswith(".json"), name))[:_PROBED_FILES]:
        path = posixpath.join(folder, name)
        try:
            if urls.is_url(path) or os.path.isfile(path):  # noqa: PTH113
                with naming_damage(path), remote.open_input(path) as file:
                    if (catalogue := open_catalogue(path, path, file)) and files_of(catalogue, ledger, place):
                        return True
        except InputError as error:
            if is_metadata(name):
                warnings.warn(f"{error}. It lies above the images, and is left out", stacklevel=1)
    return False
