"""The inputs that a table's images come from, and the names that their files get in an output."""

import functools
import itertools
import os
import posixpath
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from enhtorch.errors import FileError, InputError
from enhtorch.io import remote, urls
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.base import SEPARATOR, Container, naming_damage
from enhtorch.io.containers.conventions import is_metadata
from enhtorch.io.containers.folder import Folder, entries
from enhtorch.io.journal import Entry
from enhtorch.io.retries import FetchError
from enhtorch.jobs.filter.catalogues import Catalogue, is_list, may_be_catalogue, open_catalogue
from enhtorch.jobs.filter.ledger import Image, Ledger, plain_name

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

    @property
    def top(self) -> str:
        """Return the folder, within the ledger's place, that holds this source's images."""
        return self.container.path if self.is_folder else "."

    def kept_in(self, ledger: Ledger) -> int:
        return ledger.kept_samples(self.place, self.top)

    def shown(self, label: str) -> str:
        """Return a member's path for a message."""
        if not self.is_folder:
            return f"{self.container.path}{SEPARATOR}{label}"
        return shortened(self.in_ledger(label))


def shortened(location: str) -> str:
    """Return a location for a message, from the current folder if it lies below that."""
    return location.removeprefix(Path.cwd().as_posix().rstrip("/") + "/")


def location(path: str) -> str:
    """Return an absolute path or a URL, with forward slashes."""
    return path.rstrip("/") if urls.is_url(path) else urls.absolute(path).replace(os.sep, "/")


def parent(folder: str) -> str:
    """Return the folder above. The top of a disk or of a server is its own parent."""
    is_top = "://" in folder and "/" not in folder.rpartition("://")[2]
    return folder if is_top else posixpath.dirname(folder) or folder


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

    def primaries(self, files: list[str]) -> tuple[Image, ...]:
        return self.ledger.primary_images_of(self.place, filter(None, [self.lead(files)]))


def _spellings(name: str) -> Iterator[str]:
    """Return the ways to spell a name.

    Spreadsheets pad a name or save it in a code page, and macOS stores its accents apart.
    """
    yield from (name, name.strip())
    if not name.isascii():
        yield name.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
        yield from (unicodedata.normalize(form, name) for form in ("NFC", "NFD"))


class Tops:
    """It finds the top of the dataset that a folder of images belongs to, and looks at each folder once."""

    def __init__(self, ledger: Ledger, place: int) -> None:
        self._ledger, self._place = ledger, place
        self._entries, self._is_described = (
            functools.cache(_entries_above),
            functools.cache(self._describes_images),
        )

    def __call__(self, folder: str) -> str:
        """Return the highest folder, from this one up, with labels, partners or metadata for its images."""
        top, layout = folder, self._ledger.layout
        for below, candidate in itertools.pairwise(list(ancestors(folder))[: _LEVELS + 1]):
            if (found := self._entries(candidate)) is None:
                break
            beside = (name for name in layout.folders if found.get(name))
            has_parts = any(f"{posixpath.basename(below)}/" in layout.partners(f"{name}/") for name in beside)
            holders = [
                candidate,
                *[posixpath.join(candidate, "annotations")] * found.get("annotations", False),
            ]
            if has_parts or any(map(self._is_described, holders)):
                top = candidate
        return top

    def _describes_images(self, folder: str) -> bool:
        found = self._entries(folder) or {}
        names = [name for name, is_folder in found.items() if not is_folder and may_be_catalogue(name)]
        # A list of paths beside a dataset is more often someone's note than a part of it.
        names = [name for name in names if not is_list(name)]
        for name in sorted(names, key=lambda name: (name.endswith(".json"), name))[:_PROBED_FILES]:
            path = posixpath.join(folder, name)
            try:
                if urls.is_url(path) or os.path.isfile(path):  # noqa: PTH113
                    with naming_damage(path), remote.open_input(path) as file:
                        catalogue = open_catalogue(path, path, file)
                        if catalogue and files_of(catalogue, self._ledger, self._place):
                            return True
            except InputError as error:
                if isinstance(error, FetchError) and not error.is_forbidden:
                    raise
                if is_metadata(name) or isinstance(error, FetchError):
                    warnings.warn(f"{error}. It lies above the images, and is left out", stacklevel=1)
        return False


def _entries_above(folder: str) -> dict[str, bool] | None:
    """List a folder above the images, if that is permitted. Any other failure is an error."""
    try:
        return entries(folder) or {}
    except FileError as error:
        if not (
            error.is_forbidden
            if isinstance(error, FetchError)
            else isinstance(error.__cause__, PermissionError)
        ):
            raise
        warnings.warn(f"{error}. Any labels that lie there, above the images, are left out", stacklevel=1)
        return None
