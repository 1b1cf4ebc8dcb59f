"""Where the trainers' photos come from: whatever `score` takes, and the rows of rating tables."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from enhtorch.errors import FileError, InputError
from enhtorch.io import urls
from enhtorch.io.containers.archives import archive_ending, split_member
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import ending_if_archive, find_images
from enhtorch.io.tables.ratings import Ratings, read_ratings
from enhtorch.io.tables.reading import label_key

Sources = str | list[str]


@dataclass
class WellRated:
    """The rows of a rating table that count as good photos.

    Args:
        path: the table. Its rows with split=test are left out.
        at_least: the lowest rating of a good photo, on the table's scale. A DMOS counts as its negative.
    """

    path: str
    at_least: float


def below(root: str, path: str) -> Path:
    return Path(root).expanduser() / Path(path).expanduser()


def training_rows(table: Path, split: str | None) -> Ratings:
    """Read the rows of this split, or else all but the test rows."""
    ratings = read_ratings(table, split)
    if split is None and "split" in ratings.table:
        kept = np.flatnonzero([label_key(name) != "test" for name in ratings.table.texts("split")])
        if len(kept) < len(ratings):
            warnings.warn(
                f"{table}: left out the {len(ratings) - len(kept)} rows with split=test", stacklevel=1
            )
        ratings = ratings.select(kept)
    if not len(ratings) or np.ptp(ratings.mos) == 0:
        raise FileError(table, "needs at least two different ratings to train on")
    return ratings


def _listed(sources: Sources | None) -> list[str]:
    return [sources] if isinstance(sources, str) else sources or []


def photos_in(sources: Sources | None, argument: str = "photos") -> list[str]:
    """List the images and archives of folders, files, URLs and patterns such as {000..009}.tar.

    None stands for scikit-image's samples. An error names the `argument`.
    """
    if sources is None:
        return [str(path) for path in sample_photos()]
    given = [os.path.expanduser(one) for one in _listed(sources)]  # noqa: PTH111
    for path in (path for pattern in given for path in urls.expand(pattern)):
        if not (urls.is_url(path) or os.path.lexists(path) or split_member(path)):
            raise FileError(path, f"does not exist ({argument})")
    try:
        listing = find_images(given, archives=True)
    except InputError as error:
        raise InputError(f"{error} ({argument})") from error
    if listing.unread:
        warnings.warn(f"{argument}: {listing.describe_skipped()}", stacklevel=1)
    return [found.path for found in listing.files]


def photos_or_rows(source: str, argument: str, root: str = ".") -> list[str]:
    """Do as `photos_in`, but take the training rows of a rating table too."""
    if urls.is_url(source):
        return photos_in(source, argument)
    path = below(root, source)
    if path.is_file() and path.suffix.lower() not in IMAGE_EXTENSIONS and not ending_if_archive(path):
        return training_rows(path, None).files()
    return photos_in(str(path), argument)


def good_photos(photos: Sources | None, tables: Sequence[WellRated], root: str) -> list[str]:
    """List the photos of `photos` and of tables below `root`. With neither, list scikit-image's samples."""
    if photos is None and not tables:
        warnings.warn("no photos were named, so scikit-image's few samples stand in for them", stacklevel=1)
        return photos_in(None)
    paths = [path for source in _listed(photos) for path in photos_or_rows(source, "photos")]
    for table in tables:
        ratings = training_rows(below(root, table.path), None)
        if not (rows := [row for row, rating in enumerate(ratings.mos) if rating >= table.at_least]):
            raise FileError(table.path, f"has no rating of {table.at_least:g} or more (at_least)")
        paths += ratings.select(rows).files()
    return paths


def paired_photos(before: str, after: str) -> list[tuple[str, str]]:
    """Pair the images of two folders by their paths, whatever their endings. A warning names the others."""
    sides, unpaired = [], []
    for folder, argument in ((before, "before"), (after, "after")):
        named: dict[str, list[str]] = {}
        for path in photos_or_rows(folder, argument):
            if archive_ending(path):
                raise FileError(path, f"is an archive, and pairs need folders of images ({argument})")
            name = os.path.relpath(Path(path).with_suffix(""), Path(folder).expanduser())
            named.setdefault(name, []).append(path)
        sides.append(named)
    pairs = []
    for name in sorted(sides[0] | sides[1]):
        firsts, seconds = (side.get(name, []) for side in sides)
        if len(firsts) == len(seconds) == 1:
            pairs.append((firsts[0], seconds[0]))
        else:
            unpaired += firsts + seconds
    if not pairs:
        raise FileError(after, f"has no image with the name of one in {before} (after)")
    if unpaired:
        warnings.warn(f"left out what has no single partner of its name: {', '.join(unpaired)}", stacklevel=1)
    return pairs
