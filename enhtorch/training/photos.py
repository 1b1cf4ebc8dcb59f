"""Gathering good photos from a folder and from the well-rated rows of tables."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.reading import read_image
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images
from enhtorch.runtime.workers import ordered_map
from enhtorch.training.data import training_rows


@dataclass
class WellRated:
    """The rows of a rating table that count as good photos.

    Args:
        path: the table. Its rows with split=test are left out.
        at_least: the lowest rating of a good photo, on the table's scale. A DMOS counts as its negative.
    """

    path: str
    at_least: float


def good_photos(folder: str | None, tables: Sequence[WellRated], root: str) -> list[str]:
    """List the photos of a folder and of tables below `root`. With neither, list scikit-image's samples."""
    if folder is None and not tables:
        warnings.warn("no photos were named, so scikit-image's few samples stand in for them", stacklevel=1)
        return [str(path) for path in sample_photos()]
    paths = [] if folder is None else images_in(folder, "photos")
    for table in tables:
        ratings = training_rows(Path(root).expanduser() / Path(table.path).expanduser(), None)
        if not (rows := [row for row, rating in enumerate(ratings.mos) if rating >= table.at_least]):
            raise FileError(table.path, f"has no rating of {table.at_least:g} or more (at_least)")
        paths += ratings.select(rows).files()
    return paths


def no_brighter_than(brightest: float, paths: list[str], workers: int) -> list[str]:
    """Keep the photos whose mean, on 0..1, is at most `brightest`, and say how many are left out."""
    if brightest >= 1:
        return paths
    kept = [path for path, mean in zip(paths, ordered_map(_mean_of, paths, workers)) if mean <= brightest]
    if not kept:
        raise InputError(f"every photo has a mean above {brightest:g}; raise data.brightest")
    if left_out := len(paths) - len(kept):
        warnings.warn(f"left out {left_out} photos with a mean above {brightest:g} (brightest)", stacklevel=1)
    return kept


def _mean_of(path: str) -> float:
    try:
        return float(read_image(path, dtype=torch.float32).mean())
    except FileError:
        return 0.0  # The photo stays in the list, so that the step that measures it names its fault.


def images_in(source: str | Path, argument: str) -> list[str]:
    """List the images of a folder, or the training rows of a table. An error names the `argument`."""
    path = Path(source).expanduser()
    if path.is_file():
        return training_rows(path, None).files()
    if not path.is_dir():
        raise FileError(source, f"is not a folder ({argument})")
    if not (paths := [found.path for found in find_images([path]).files]):
        raise FileError(source, f"holds no image ({argument})")
    return paths


def paired_photos(before: str, after: str) -> list[tuple[str, str]]:
    """Pair the images of two folders by their paths, whatever their endings. A warning names the others."""
    sides, unpaired = [], []
    for folder, argument in ((before, "before"), (after, "after")):
        named: dict[str, list[str]] = {}
        for path in images_in(folder, argument):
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
