"""Small copies of image files, and of images in archives."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from PIL import Image

from enhtorch.errors import InputError
from enhtorch.io import remote, urls
from enhtorch.io.containers.archives import open_archive, split_member
from enhtorch.io.containers.base import SEPARATOR
from enhtorch.io.images.formats import byte_limit
from enhtorch.io.images.opening import Source
from enhtorch.io.images.reading import read_image
from enhtorch.jobs.reports.sheets import tile


class Reading(NamedTuple):
    as_stored: bool
    max_pixels: int


def thumbnails(paths: Iterable[str], reading: Reading) -> dict[str, Image.Image]:
    """Return a thumbnail of each file. A missing file gets a grey one, so that the report is not lost."""
    small = dict.fromkeys(paths, Image.new("RGB", (320, 240), "grey"))
    for path, source in _sources(list(small), reading.max_pixels):
        with contextlib.suppress(InputError):
            small[path] = tile(read_image(source, dtype=torch.uint8, **reading._asdict()), "")[0]
    return small


def _sources(paths: list[str], max_pixels: int) -> Iterator[tuple[str, Source]]:
    """Yield what to read for each path, and read each archive only once."""
    wanted: dict[str, list[str]] = {}
    for path in paths:
        if member := split_member(path):
            wanted.setdefault(member[0], []).append(member[1])
        elif urls.is_url(path):
            with contextlib.suppress(InputError), remote.open_input(path, in_order=True) as file:
                yield path, file.read()
        else:
            yield path, path
    for archive, names in wanted.items():
        with contextlib.suppress(Exception):  # Each decompressor has errors of its own.
            for name, content in open_archive(archive).read(names, byte_limit(max_pixels)):
                yield f"{archive}{SEPARATOR}{name}", content
