"""What a file's name says about its part in a dataset.

The names are those that Hugging Face's image folders, Ultralytics YOLO and COCO look for.
"""

import posixpath
import re
from collections.abc import Iterator

# Beside a folder named images, these hold a file of the same name for each image.
PARALLEL_FOLDERS = ("labels", "masks", "annotations", "captions")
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


def among_images(name: str) -> str | None:
    """Return where a label's image would lie: labels/train/a.txt gives images/train/a.txt."""
    parts = name.split("/")
    for place in reversed(range(len(parts) - 1)):
        if parts[place] in PARALLEL_FOLDERS:
            return "/".join([*parts[:place], "images", *parts[place + 1 :]])
    return None
