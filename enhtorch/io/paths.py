"""Finding image files."""

import contextlib
import os
import posixpath
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

from enhtorch.errors import FileError, InputError
from enhtorch.io import buckets, urls
from enhtorch.io.containers import folder as folders
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.parquet import Parquet
from enhtorch.io.images.formats import IMAGE_EXTENSIONS, SIGNATURE_BYTES, UNREAD_EXTENSIONS, recognise
from enhtorch.io.text import decode_marked

SETTINGS_ENDING = ".settings.json"
INPUTS_ENDING = ".inputs.jsonl"
# Operating systems, network drives and notebooks keep thumbnails and deleted files in these.
SYSTEM_FOLDERS = frozenset(
    {"@eaDir", "#recycle", "#snapshot", "@Recycle", "@Recently-Snapshot", ".@__thumb", "$RECYCLE.BIN"}
    | {"System Volume Information", "__MACOSX", ".thumbnails", ".ipynb_checkpoints"}
)
Identity = tuple[int, int | str]


class Found(NamedTuple):
    """An image file. `path` opens it, and `root` is the given folder that it was found in, if any."""

    path: str
    root: str | None = None

    @property
    def relative(self) -> Path:
        return Path(self.path).relative_to(self.root) if self.root else Path(Path(self.path).name)


@dataclass
class Listing:
    """The files that were found.

    `unread` counts, by ending, the skipped files that may hold pictures. `archives` are some of those.
    """

    files: list[Found] = field(default_factory=list)
    skipped: int = 0
    unread: Counter[str] = field(default_factory=Counter)
    archives: list[Found] = field(default_factory=list)

    def skip(self, found: Found, archive: str | None) -> None:
        """Count a file that is no image. `archive` is its ending, if it is an archive."""
        self.skipped += 1
        if archive:
            self.archives.append(found)
        if archive or Path(found.path).suffix.lower() in UNREAD_EXTENSIONS:
            self.unread[archive or Path(found.path).suffix.lower()] += 1

    def describe_skipped(self) -> str:
        kinds = ", ".join(f"{count} {ending}" for ending, count in self.unread.most_common())
        advice = "; `score` reads an archive if you name it" if self.archives else ""
        return f"skipped {self.skipped} hidden or other files" + (kinds and f", not reading {kinds}{advice}")


def list_images(*paths: str | os.PathLike[str], exclude: str | os.PathLike[str] | None = None) -> list[str]:
    """List the images that the commands would find in these files and folders, outside the folder `exclude`.

    Examples:
        >>> enhtorch.list_images("photos")[:2]
        ['photos/astronaut.png', 'photos/chelsea.png']
    """
    return [found.path for found in find_images(paths, None if exclude is None else Path(exclude)).files]


def find_images(
    paths: Iterable[str | os.PathLike[str]], exclude: Path | None = None, *, archives: bool = False
) -> Listing:
    """List each named file once, and the images below each named folder, in a stable order.

    A path that cannot be opened is listed too, so that its reader reports why. A walk stays out
    of the folder `exclude`, unless that is one of `paths`. With `archives`, a folder that holds no
    image stands for the archives in it, and a path may be a URL or a pattern such as {00..99}.tar.
    """
    listing, visited, listed = Listing(), set(), set()
    given = _expanded(paths) if archives else [_local(os.fspath(path)) for path in paths]
    if exclude is not None and file_identity(exclude) not in (None, *map(file_identity, given)):
        visited.add(file_identity(exclude))
    for path in given:
        earlier = len(listing.archives)
        if urls.is_url(path):
            files = list(_walk_bucket(path, path, listing))
        elif os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises on names that are too long)
            files = list(_walk(path, path, visited, listing))
        else:
            files = [Found(path)]
        if archives and not files:
            files, listing.archives = listing.archives[earlier:], listing.archives[:earlier]
            listing.skipped -= len(files)
            listing.unread -= Counter(archive_ending(found.path) or "" for found in files)
        for found in files:
            if found.path not in listed:
                listed.add(found.path)
                listing.files.append(found)
    if not listing.files:
        where = f" in {', '.join(given)}" if given else ": name at least one file or folder"
        raise InputError(
            f"no images{where}" + (f" ({listing.describe_skipped()})" if listing.skipped else "")
        )
    return listing


def _local(path: str) -> str:
    if urls.is_url(path):
        raise FileError(urls.without_secrets(path), urls.ONLY_IN_COMMANDS)
    return str(Path(path))


def _expanded(patterns: Iterable[str | os.PathLike[str]]) -> list[str]:
    paths = [path for pattern in patterns for path in urls.expand(os.fspath(pattern))]
    urls.remember_all(filter(urls.is_url, paths))
    return [
        match
        for path in paths
        for match in (buckets.matches(urls.remember(path)) if urls.is_url(path) else [str(Path(path))])
    ]


def read_list(file: IO[bytes]) -> Iterator[str]:
    """Read paths, one a line, or separated by NUL as `find -print0` writes them."""
    content = file.read()
    text = decode_marked(getattr(file, "name", "the list"), content) or content.decode(
        "utf-8", "surrogateescape"
    )
    for line in filter(str.strip, text.split("\0") if "\0" in text else re.split("[\r\n]", text)):
        # Windows copies a path with quotes and backslashes.
        tidied = line.strip().strip('"').replace("\\", "/")
        spellings = (line, tidied, tidied.encode("utf-8", "surrogateescape").decode("cp1252", "replace"))
        yield next(filter(os.path.lexists, spellings), line)


def file_identity(path: str | os.PathLike[str]) -> Identity | None:
    """Return a value that is equal for all names of one file, or None if there is no such file."""
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    # Network drives and FAT on Windows give every file the number 0.
    return status.st_dev, status.st_ino or os.path.normcase(os.path.realpath(path))


def refuse_inputs(outputs: Sequence[str | os.PathLike[str] | None], inputs: Sequence[Found]) -> None:
    """Raise an error if any of `outputs` is one of the inputs, under any name."""
    existing = {file_identity(output): output for output in outputs if output is not None}
    existing.pop(None, None)
    for found in inputs if existing else ():
        if (output := existing.get(file_identity(found.path))) is not None:
            raise FileError(output, "is an input, and inputs are never overwritten; choose another output")


def _walk(folder: str, root: str, visited: set[Identity | None], listing: Listing) -> Iterator[Found]:
    if (identity := file_identity(folder)) in visited:
        return
    visited.add(identity)
    try:
        with os.scandir(folder) as found:
            entries = sorted(found, key=lambda entry: os.fsencode(entry.name))
    except OSError:
        yield Found(folder, root)
        return
    for entry in entries:
        path, ending = entry.name if folder == "." else entry.path, os.path.splitext(entry.name)[1]  # noqa: PTH122
        if _is_hidden(entry.name):
            listing.skipped += 1
        elif folders.is_folder(entry):
            yield from _walk(path, root, visited, listing)
        elif ending.lower() in IMAGE_EXTENSIONS or (len(ending) < 2 and _starts_like_an_image(Path(path))):
            yield Found(path, root)
        elif not _is_our_table(Path(path)):
            listing.skip(Found(path, root), ending_if_archive(Path(path)))


def _walk_bucket(url: str, root: str, listing: Listing) -> Iterator[Found]:
    """Judge remote files by their names alone, since each look inside costs a request."""
    is_file = url == root and (archive_ending(url) or Path(url).suffix.lower() in IMAGE_EXTENSIONS)
    if is_file or (entries := buckets.entries(url)) is None:
        yield Found(url)
        return
    for name, is_folder in entries.items():
        found = Found(posixpath.join(url, name), root)
        if _is_hidden(name):
            listing.skipped += 1
        elif is_folder:
            yield from _walk_bucket(found.path, root, listing)
        elif Path(name).suffix.lower() in IMAGE_EXTENSIONS:
            yield found
        else:
            describes_others = name == "metadata.parquet" or f"{name.removesuffix('.parquet')}.tar" in entries
            listing.skip(found, None if describes_others else archive_ending(name))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in SYSTEM_FOLDERS


def ending_if_archive(path: Path) -> str | None:
    """Return an archive's ending. A Parquet file without images, as img2dataset writes, is no archive."""
    ending = archive_ending(path.name)
    with contextlib.suppress(Exception):  # Its reader names the damage.
        return None if ending == ".parquet" and not Parquet(str(path)).image_columns() else ending
    return ending


def _is_our_table(path: Path) -> bool:
    """Say whether enhtorch wrote this file, as it does enhanced.csv and the settings beside it."""
    return path.name.endswith((SETTINGS_ENDING, INPUTS_ENDING)) or os.path.lexists(f"{path}{SETTINGS_ENDING}")


def _starts_like_an_image(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return recognise(file.read(SIGNATURE_BYTES)) is not None
    except OSError:
        return False
