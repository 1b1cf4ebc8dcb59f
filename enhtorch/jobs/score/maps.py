"""Where `score --maps` puts each image's map."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from enhtorch.errors import FileError
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.base import SEPARATOR
from enhtorch.io.outputs import distinct_places
from enhtorch.io.paths import Found
from enhtorch.jobs.score.jobs import Job


class MapPlaces:
    """An image's map is a PNG of its name. An archive's maps are in a folder of the archive's name.

    Attributes:
        places: that file or folder, by the path of each input.
    """

    def __init__(self, folder: Path, files: Sequence[Found], others: Sequence[Found]) -> None:
        """`others` are the files that are read beside `files`, such as the sources."""
        root = folder.resolve()
        for found in (*files, *others):
            if root in Path(found.path).resolve().parents:
                raise FileError(
                    found.path, f"is an input, and lies in {folder}; give --maps a folder of its own"
                )
        self.places = distinct_places(files, folder, _name_of_map)

    def added_to(self, jobs: Iterable[Job]) -> Iterator[Job]:
        return (job._replace(map_path=str(self._of(job.path))) for job in jobs)

    def _of(self, path: str) -> Path:
        if path in self.places:
            return self.places[path]
        ends = (end for end in range(len(path)) if path.startswith(SEPARATOR, end))
        archive = next(path[:end] for end in ends if path[:end] in self.places)
        # A member keeps its ending, so that a.jpg and a.png differ. Its name cannot lead out of the folder.
        parts = f"{path.removeprefix(archive + SEPARATOR)}.png".replace("\\", "/").split("/")
        return self.places[archive].joinpath(*("_" * max(1, len(p)) if p in ("", "..") else p for p in parts))


def _name_of_map(path: Path) -> Path:
    return path if archive_ending(str(path)) else path.with_suffix(".png")
