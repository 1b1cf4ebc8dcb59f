"""Where each input's results go. No two inputs share a place, and no place is an input.

One folder's contents go straight into the output folder. Several inputs keep their paths from the
folder that they have in common.
"""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from enhtorch.errors import FileError
from enhtorch.io.images.encoding import output_name
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.reading import folded


def plan_outputs(inputs: Sequence[Found], folder: Path) -> dict[str, Path]:
    """Return a file for each input."""
    outputs = distinct_places(inputs, folder, output_name)
    refuse_inputs(list(outputs.values()), inputs)
    return outputs


def plan_folders(inputs: Sequence[Found], folder: Path) -> dict[str, Path]:
    """Return a folder for each input, named after it."""
    folders = distinct_places(inputs, folder, lambda path: path.with_suffix(""))
    used = {place.resolve() for place in folders.values()}
    for found in inputs:
        if Path(found.path).resolve().parent in used:
            raise FileError(found.path, "lies where results would go, and inputs are never overwritten")
    return folders


def distinct_places(inputs: Sequence[Found], folder: Path, rename: Callable[[Path], Path]) -> dict[str, Path]:
    common = os.path.commonpath({os.path.abspath(found.root or Path(found.path).parent) for found in inputs})  # noqa: PTH100
    names = {found.path: Path(os.path.relpath(found.path, common)) for found in inputs}
    places: dict[str, Path] = {}
    taken: set[str] = set()
    # Names that can stay come first, so that a.gif never takes the place of a.gif.png.
    for path, name in sorted(names.items(), key=lambda item: rename(item[1]) != item[1]):
        place, number = rename(name), 1
        while folded(str(place)) in taken:
            number += 1
            place = rename(name.with_stem(f"{name.stem}-{number}"))
        taken.add(folded(str(place)))
        places[path] = folder / place
    return {path: places[path] for path in names}
