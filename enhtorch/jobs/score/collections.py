"""Scoring what Python users already have."""

import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io import remote
from enhtorch.io.containers.base import naming_damage
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS, byte_limit
from enhtorch.io.images.photo import Photo
from enhtorch.io.images.reading import as_seen, from_picture, read_photo, rounded_for_comparing
from enhtorch.io.tables.documents import Row
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.measures import Measures
from enhtorch.metrics.base import Metric
from enhtorch.metrics.registry import build_metrics
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.rounding import to_bytes
from enhtorch.runtime.devices import pick_device

_FILES = str | os.PathLike | bytes | bytearray | memoryview
# Hugging Face names a file in an archive in this way. One behind a URL is not fetched.
_PACKED_ON_DISK = re.compile(r"((zip|tar|gzip|bz2|xz|zstd)://((?!://).)*::)+(?!.*://).*", re.DOTALL)
_MISSING = object()  # It stands in for an image after the end of the shorter list.


def score_images(
    images: Iterable[Any],
    metric: Any = None,
    *,
    references: Iterable[Any] | None = None,
    device: str | torch.device | None = None,
    on_error: Literal["raise", "nan"] = "raise",
    workers: int = 0,
) -> Tensor:
    """Return the (N,) scores, in order and on the CPU, of any iterable of images of any sizes.

    It is read once, a batch at a time, so it may be a generator, a `DataLoader` or a dataset's column.

    Args:
        images: paths, files' bytes, open files, PIL images, (H, W) or (H, W, C) arrays in RGB order,
            (C, H, W) tensors, and batches of such arrays or tensors.
        metric: one of ours, its name, or [your own][enhtorch.CustomMetric]; BIQME if None.
        references: one for each image, in any of those forms, if the metric needs them.
        device: where to compute; a GPU if None and there is one.
        on_error: with "nan", an image that cannot be read or scored gets NaN and a warning.
        workers: the number of processes that read and reduce the files. A GPU needs several to keep busy.

    Examples:
        >>> enhtorch.score_images(["photo.jpg", torch.rand(3, 40, 60)], enhtorch.BIQMEPlus()).shape
        torch.Size([2])
    """
    if on_error not in ("raise", "nan"):
        raise InputError(f"on_error must be 'raise' or 'nan', not {on_error!r}")
    given = [_listed(images, "images"), *([] if references is None else [_listed(references, "references")])]
    [(name, metric)] = build_metrics([metric] if metric is not None else ["biqme"]).items()
    if (metric.needs == "nothing") != (references is None):
        wanted = "needs references=, or use a blind metric such as BIQME()"
        raise InputError(f"{name} {wanted if references is None else 'is blind, and takes no references'}")
    scorer = FileScorer(_Scores(metric), pick_device(device), workers=workers, refuses_filling=False)
    pairs = itertools.zip_longest(*given, fillvalue=_MISSING)
    scores = []
    for row in scorer.rows(_job(place, metric, *pair) for place, pair in enumerate(pairs)):
        if row["error"]:
            error = FileError(row["path"], row["error"])
            if on_error == "raise":
                raise error
            warnings.warn(f"{error}; its score is NaN", stacklevel=1)
        scores.append(row.get("score", math.nan))
    return torch.tensor(scores, dtype=torch.float32, device="cpu")


class _Scores(Measures):
    """The one score of a metric. Unlike a table, a tensor can hold a score that is not finite."""

    def __init__(self, metric: Metric) -> None:
        super().__init__({"score": metric})

    def _fault_of(self, row: Row) -> str | None:
        return None


def _listed(images: Iterable[Any], name: str) -> Iterator[Any]:
    dimensions = images.ndim if isinstance(images, Tensor | np.ndarray) and images.dtype != object else 4
    if isinstance(images, np.ndarray) and images.dtype.kind == "U":
        images, dimensions = images.tolist(), 4
    if dimensions > 4:
        raise InputError(f"{name} has {dimensions} axes; for videos, pass a list of them or of their frames")
    if isinstance(images, _FILES | Image.Image) or hasattr(images, "read") or dimensions < 4:
        raise InputError(f"{name} must be a list or other iterable of images; for one, pass [image]")
    return _singles(images)


def _job(place: int, metric: Metric, image: Any, *references: Any) -> Job:
    if any(one is _MISSING for one in (image, *references)):
        raise InputError(
            f"there are only {place} {'images' if image is _MISSING else 'references'}; give as many of each"
        )
    if not references:
        return job_of(image, f"images[{place}]")
    name = f"images[{place}]"
    try:
        image = as_bytes(image, name)
        reference = as_bytes(references[0], name := f"references[{place}]")
        check_pair(image[None], reference[None], name, same_size=not metric.resizes_source)
    except InputError as error:
        return _failed(name, error)
    return Job(f"images[{place}]", reference, image=image)


def job_of(image: Any, name: str) -> Job:
    """Return the job for any form of one image. A file is left for the scorer to decode."""
    if isinstance(image, Mapping) and set(image) == {"bytes", "path"}:
        image = image["bytes"] or image["path"]
    if isinstance(image, bytes | bytearray | memoryview):
        return Job(name, content=bytes(image))
    if isinstance(image, str) and _PACKED_ON_DISK.fullmatch(image):
        return _unpacked(image)
    if isinstance(image, str | os.PathLike):
        return Job(os.fspath(image))
    try:
        return Job(name, image=as_bytes(image, name))
    except InputError as error:
        return _failed(name, error)


def _unpacked(path: str) -> Job:
    try:
        with naming_damage(path), remote.open_input(path, in_order=True) as file:
            return Job(path, content=file.read(byte_limit(DEFAULT_MAX_PIXELS)))
    except FileError as error:
        return Job(path, error=error.cause)


def _failed(name: str, error: InputError) -> Job:
    if isinstance(error, FileError):
        return Job(error.path, error=error.cause)
    return Job(name, error=str(error).removeprefix(f"{name}: "))


def _singles(images: Iterable[Any]) -> Iterator[Any]:
    for item in images:
        yield from item if isinstance(item, Tensor | np.ndarray) and item.ndim == 4 else [item]


def as_bytes(image: Any, name: str) -> Tensor:
    """Return any form of one image as a (C, H, W) tensor of bytes. Errors start with `name`."""
    try:
        # This is how Hugging Face holds an image that is not decoded.
        if isinstance(image, Mapping) and set(image) == {"bytes", "path"}:
            image = image["bytes"] or image["path"]
        if isinstance(image, Image.Image):
            image = as_seen(from_picture(image))
        elif isinstance(image, _FILES) or hasattr(image, "read"):
            image = read_photo(image, whole=False)
        elif fault := _shape_fault(image):
            raise InputError(fault)
        elif isinstance(image, np.ndarray):
            image = Photo.from_channels(image.copy())  # A generator may fill one array again and again.
        if isinstance(image, Photo):
            image = rounded_for_comparing(image) if name.startswith("references") else image.visible_bytes()
        check_images(image[None])
        if image.is_floating_point() and image.isnan().any():
            raise InputError("holds NaN")
    except (InputError, OSError) as error:
        if isinstance(error, FileError) and isinstance(image, str | os.PathLike):
            raise
        raise InputError(f"{name}: {error}") from error
    return to_bytes(image).cpu()


def _shape_fault(image: Any) -> str | None:
    if not isinstance(image, Tensor | np.ndarray):
        advice = "; pass just the images, as in (item[key] for item in images)"
        kind = f"is a {type(image).__name__}, not a path, PIL image, array or tensor"
        return kind + advice * isinstance(image, Mapping | tuple | list)
    shape = tuple(image.shape)
    if isinstance(image, np.ndarray):
        is_turned = len(shape) == 3 and shape[0] in (1, 3) and shape[2] > 4
        return f"an array must be (H, W, C), not {shape}; use .transpose(1, 2, 0)" if is_turned else None
    if len(shape) == 3 and shape[0] in (1, 3):
        return None
    if len(shape) == 3 and shape[2] in (1, 3):
        advice = "put the channels first with .movedim(-1, -3)"
    elif len(shape) == 3:
        advice = "drop the alpha channel with [:3]" if shape[0] == 4 else "for grey images, use [:, None]"
    else:
        advice = "add the channel axis with [None]" if len(shape) == 2 else "pass its frames one by one"
    return f"a tensor must be (C, H, W) with C = 1 or 3, not {shape}; {advice}"
