"""Tables of human ratings."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from enhtorch.errors import FileError
from enhtorch.io import urls
from enhtorch.io.atomic import read_whole
from enhtorch.io.containers.archives import split_member
from enhtorch.io.containers.base import SEPARATOR
from enhtorch.io.images.photo import Array
from enhtorch.io.paths import file_identity
from enhtorch.io.tables.reading import Table, column_key, folded, label_key, read_table
from enhtorch.io.tables.summary_rows import check_summary_rows
from enhtorch.io.tables.texts import Texts
from enhtorch.io.text import decode_marked

_TID_SCORES = "mos_with_names.txt"


@dataclass
class Ratings:
    """A table of ratings. `mos` is higher for better images, so a `dmos` column is negated."""

    table: Table
    mos: Array

    def __len__(self) -> int:
        return len(self.mos)

    @property
    def opinions(self) -> Array:
        """Return the ratings as the table has them."""
        return -self.mos if "dmos" in self.table else self.mos

    @property
    def has_scenes(self) -> bool:
        return any(self._filled(name) for name in ("scene", "reference"))

    @property
    def scenes(self) -> Array:
        """Return each row's scene, from the column `scene` or else `reference`.

        Without either, each row is a scene.
        """
        name = next((name for name in ("scene", "reference") if self._filled(name)), None)
        if name is None:
            return np.arange(len(self)).astype(f"U{len(str(len(self)))}")
        return np.array([label_key(scene) for scene in self.table.texts(name, required=True)])

    @property
    def distortions(self) -> Array | None:
        if not self._filled("distortion"):
            return None
        spellings: dict[str, str] = {}  # Each label is shown as it is first spelled.
        names = self.table.texts("distortion")
        return np.array([spellings.setdefault(label_key(name), name) or "(none)" for name in names])

    def select(self, rows: list[int] | Array) -> "Ratings":
        return Ratings(self.table.select(rows), self.mos[rows])

    def files(self, column: str = "image") -> list[str]:
        return list(self.packed_files(column))

    def packed_files(self, column: str = "image") -> Texts:
        """Return the column's paths, which are relative to the table. All must exist, unless they are URLs.

        A path may be ARCHIVE::MEMBER, as in a table of scores. Only its archive is looked for.
        """
        finder, names = Finder(self.table.path.parent), self.table.texts(column, required=True)
        paths = Texts(finder.path_of(name) or "" for name in names)
        if missing := [row for row, path in enumerate(paths) if not path]:
            others = f" ({len(missing) - 1} more rows lack theirs)" if len(missing) > 1 else ""
            raise self.table.error(
                missing[0], f"the {column} {names[missing[0]]} is not in {finder.root}{others}"
            )
        urls.remember_all(name for name in names if "://" in name and not split_member(name))
        return paths

    def inputs(self) -> list[str]:
        """Return the table, and those of its images and references that exist."""
        finder = Finder(self.table.path.parent)
        names = (
            name
            for column in ("image", "reference")
            if column in self.table
            for name in self.table.texts(column)
        )
        return [str(path) for path in (self.table.path, *map(finder.find, names)) if path]

    def _filled(self, name: str) -> bool:
        return name in self.table and any(self.table.texts(name))


def read_ratings(path: str | os.PathLike[str], split: str | None = None) -> Ratings:
    """Read a table with `mos` or `dmos`, or a TID2008 or TID2013 folder as distributed."""
    path = Path(path)
    if path.is_dir() or folded(path.name) == _TID_SCORES:
        table = _read_tid(path if path.is_dir() else path.parent)
    else:
        table = read_table(path, ("mos", "dmos"), images_found)
    if "mos" in table and "dmos" in table:
        raise FileError(path, "has both mos and dmos; keep the one to use")
    if not len(table):
        raise FileError(path, "has a header but no rows")
    if "image" not in table:  # A table of results calls it "path".
        table.header = ["image" if column_key(name) == "path" else name for name in table.header]
    if split is not None:
        splits = Texts(map(label_key, table.texts("split", required=True)))
        if label_key(split) not in splits:
            raise FileError(
                path, f"has no row with split={split}; its splits are {', '.join(sorted(set(splits)))}"
            )
        table = table.select(np.flatnonzero([name == label_key(split) for name in splits]))
    name, sign = ("mos", 1) if "mos" in table else ("dmos", -1)
    ratings = Ratings(table, sign * table.numbers(name))
    check_summary_rows(table, name, ratings.opinions)
    return ratings


class Finder:
    """Finds a file as it is spelled, or else with backslashes as separators and in any letter case."""

    def __init__(self, root: Path) -> None:
        self.root, self._start = root, str(root) if root.parts else ""
        self._archives: dict[str, str | None] = {}
        self._listings: dict[Path, dict[str, list[Path]]] = {}

    def path_of(self, name: str) -> str | None:
        """Return what opens a file, a URL or a member of an archive."""
        if SEPARATOR in name and (member := split_member(name, self._archive)):
            return f"{self._archive(member[0])}{SEPARATOR}{member[1]}"
        if urls.is_url(name):
            return urls.remember(name)
        # Most names are plain, and Path would take longer than the look at the disk.
        if os.path.normpath(name) == name and os.path.exists(plain := os.path.join(self._start, name)):  # noqa: PTH110, PTH118
            return plain
        return None if (path := self.find(name)) is None else str(path)

    def _archive(self, name: str) -> str | None:
        if name not in self._archives:
            self._archives[name] = urls.remember(name) if urls.is_url(name) else self.path_of(name)
        return self._archives[name]

    def find(self, name: str) -> Path | None:
        if os.path.exists(path := self.root / name):  # noqa: PTH110 (Path.exists raises on names that are too long)
            return path
        path = self.root
        for part in Path(name.replace("\\", "/")).parts:
            matches = (
                [path / part] if file_identity(path / part) else self._listing(path).get(folded(part), [])
            )
            if len(matches) != 1:
                return None
            path = matches[0]
        return path

    def _listing(self, folder: Path) -> dict[str, list[Path]]:
        if folder not in self._listings:
            self._listings[folder] = {}
            for entry in folder.iterdir() if folder.is_dir() else ():
                self._listings[folder].setdefault(folded(entry.name), []).append(entry)
        return self._listings[folder]


def images_found(table: Table) -> int:
    finder = Finder(table.path.parent)
    names = table.texts("image") if "image" in table else []
    return sum(finder.find(name) is not None for name in names if not name.isascii())


def _read_tid(folder: Path) -> Table:
    path = Finder(folder).find(_TID_SCORES)
    if path is None:
        raise FileError(
            folder, f"is a folder without {_TID_SCORES}; give a table, or a TID2008 or TID2013 folder"
        )
    rows = []
    for line, text in enumerate((decode_marked(path, read_whole(path)) or "").splitlines(), 1):
        if not text.strip():
            continue
        if not (match := re.fullmatch(r"(\S+)\s+(i(\d+)_(\d+)_\d+\.\w+)", text.strip(), re.IGNORECASE)):
            raise FileError(
                path, f"line {line}: expected a score and a name such as i01_16_1.bmp, not {text[:60]!r}"
            )
        mos, name, scene, distortion = match.groups()
        rows.append(
            (line, [mos, f"distorted_images/{name}", f"reference_images/I{scene}.BMP", scene, distortion])
        )
    return Table.of(path, ["mos", "image", "reference", "scene", "distortion"], iter(rows))
