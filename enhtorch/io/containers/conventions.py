"""What a file's name says about its part in a dataset.

The names are those that Hugging Face's image folders, Ultralytics YOLO and COCO look for.
"""

import posixpath
import re
from collections.abc import Iterator, Sequence

# Beside a folder named images, these hold a file of the same name for each image.
PARALLEL_FOLDERS = ("labels", "masks", "annotations", "captions")
# In each pair of folders, files of one name belong together. Where both are scored, the first decides.
Pairs = Sequence[tuple[str, str]]
USUAL_PAIRS: Pairs = (("high", "low"), ("truth", "input"))
METADATA_NAMES = ("metadata.csv", "metadata.jsonl", "metadata.parquet")
_ABOUT_THE_WHOLE = re.compile(
    r"(readme|licen[cs]e|copying|notice|citation)\b.*|(classes|labels)\.txt|.*\.(ya?ml|names)", re.IGNORECASE
)


def is_metadata(name: str) -> bool:
    """Say whether this is Hugging Face's table, whose rows name the files of samples."""
    return posixpath.basename(name).lower() in METADATA_NAMES


def is_about_the_whole(name: str) -> bool:
    """Say whether this file, such as a licence or a list of classes, holds for any part of a dataset."""
    return _ABOUT_THE_WHOLE.fullmatch(posixpath.basename(name)) is not None


def stems(name: str) -> Iterator[str]:
    """Yield the name less one ending after another: a.mask.png gives a.mask and then a."""
    start = name.rfind("/") + 1
    while (dot := name.rfind(".", start + 1)) > 0:
        name = name[:dot]
        yield name


class Layout:
    """Which folders hold the parts of the samples in another, under the same names.

    Attributes:
        folders: the names of those whose files may go with another's.
    """

    def __init__(self, pairs: Pairs = ()) -> None:
        self.pairs = pairs
        self._leads = {folder: ["images"] for folder in PARALLEL_FOLDERS}
        for lead, follower in pairs:
            self._leads.setdefault(follower, []).append(lead)
        self._partners = {folder: list(leads) for folder, leads in self._leads.items()}
        for lead, follower in pairs:  # If only the second folder was scored, the first goes with that.
            self._partners.setdefault(lead, []).append(follower)
        self.folders = frozenset(self._partners)

    def leads(self, name: str) -> list[str]:
        """Return where the image that decides would lie: labels/train/a.txt gives images/train/a.txt."""
        return _moved(name, self._leads)

    def partners(self, name: str) -> list[str]:
        """Return where a scored image that this file goes with would lie."""
        return _moved(name, self._partners)


def _moved(name: str, others: dict[str, list[str]]) -> list[str]:
    *folders, file = name.split("/")
    if others.keys().isdisjoint(folders):
        return []
    places = (
        (place, other) for place in reversed(range(len(folders))) for other in others.get(folders[place], ())
    )
    return ["/".join([*folders[:place], other, *folders[place + 1 :], file]) for place, other in places]
