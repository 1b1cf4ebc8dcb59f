"""A study's images and their scenes."""

from pathlib import Path

from enhtorch.errors import FileError
from enhtorch.io.paths import find_images
from enhtorch.io.tables.ratings import Finder, images_found
from enhtorch.io.tables.reading import read_table

_TABLE = "scores.csv"
_DESCRIBING = ("scene", "reference", "distortion")


def catalogue(folder: Path) -> dict[str, dict[str, str]]:
    """Return what is known of each image below `folder`, by its path there.

    The scene comes from the table that `enhtorch distort` wrote, or else from the image's subfolder.
    """
    if not folder.is_dir():
        raise FileError(folder, "is not a folder")
    described = {}
    if (folder / _TABLE).exists():
        table, finder = read_table(folder / _TABLE, ("image",), images_found), Finder(folder)
        columns = {name: table.texts(name) for name in _DESCRIBING if name in table}
        for row, name in enumerate(table.texts("image")):
            described[finder.find(name)] = {
                column: cells[row] for column, cells in columns.items() if cells[row]
            }
    return {
        found.relative.as_posix(): {
            "scene": found.relative.parent.as_posix(),
            **described.get(Path(found.path), {}),
        }
        for found in find_images([folder]).files
    }
