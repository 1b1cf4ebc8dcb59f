"""Scoring what Python users already have."""

import itertools
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.photo import Photo
from enhtorch.io.images.reading import as_seen, from_picture, read_photo, rounded_for_comparing
from enhtorch.metrics.registry import build_metrics
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.rounding import to_bytes
from enhtorch.runtime.batches import Batch, group_by_size, measured, runs_of
from enhtorch.runtime.devices import cap_fft_plans, default_batch_pixels, pick_device

_FILES = str | os.PathLike | bytes | bytearray | memoryview


@torch.no_grad()
def score_images(
    images: Iterable[Any],
    metric: Any = None,
    *,
    references: Iterable[Any] | None = None,
    device: str | torch.device | None = None,
    on_error: Literal["raise", "nan"] = "raise",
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

    Examples:
        >>> enhtorch.score_images(["photo.jpg", torch.rand(3, 40, 60)], enhtorch.BIQMEPlus()).shape
        torch.Size([2])
    """
    if on_error not in ("raise", "nan"):
        raise InputError(f"on_error must be 'raise' or 'nan', not {on_error!r}")
    given = [
        _tensors(images, "images"),
        *([] if references is None else [_tensors(references, "references")]),
    ]
    [(name, metric)] = build_metrics([metric] if metric is not None else ["biqme"]).items()
    if (metric.needs == "nothing") != (references is None):
        wanted = "needs references=, or use a blind metric such as BIQME()"
        raise InputError(f"{name} {wanted if references is None else 'is blind, and takes no references'}")
    chosen, scores = pick_device(device), {}
    cap_fft_plans(chosen)

    def measure(batch: Batch) -> Tensor:
        return metric(*batch.to(chosen)[1 : 1 + len(given)])[:, None]

    def fail(place: int, error: InputError) -> None:
        if on_error == "raise":
            raise error
        warnings.warn(f"{error}; its score is NaN", stacklevel=1)
        scores[place] = math.nan

    def entries() -> Iterator[tuple[Any, ...]]:
        for place, pair in enumerate(itertools.zip_longest(*given)):
            if error := _fault_of(place, pair):
                fail(place, error)
            else:
                yield place, *pair

    for run in runs_of(
        entries(), lambda entry: max(entry[1][0].numel(), metric.least_pixels), default_batch_pixels(chosen)
    ):
        for batch in group_by_size(run):
            for place, values in measured(measure, batch, chosen):
                if isinstance(values, str):
                    fail(place, InputError(f"images[{place}]: {values}"))
                else:
                    scores[place] = values[0]
    return torch.tensor([scores[place] for place in range(len(scores))], dtype=torch.float32, device="cpu")


def _tensors(images: Iterable[Any], name: str) -> Iterator[Tensor | InputError]:
    dimensions = images.ndim if isinstance(images, Tensor | np.ndarray) and images.dtype != object else 4
    if isinstance(images, np.ndarray) and images.dtype.kind == "U":
        images, dimensions = images.tolist(), 4
    if dimensions > 4:
        raise InputError(f"{name} has {dimensions} axes; for videos, pass a list of them or of their frames")
    if isinstance(images, _FILES | Image.Image) or hasattr(images, "read") or dimensions < 4:
        raise InputError(f"{name} must be a list or other iterable of images; for one, pass [image]")
    return (_read_or_error(image, f"{name}[{place}]") for place, image in enumerate(_singles(images)))


def _read_or_error(image: Any, name: str) -> Tensor | InputError:
    try:
        return as_bytes(image, name)
    except InputError as error:
        return error


def _fault_of(place: int, pair: tuple[Any, ...]) -> InputError | None:
    """Return what is wrong with one image, or with it and its reference."""
    if any(image is None for image in pair):
        raise InputError(
            f"there are only {place} {'images' if pair[0] is None else 'references'}; give as many of each"
        )
    if errors := [image for image in pair if isinstance(image, InputError)]:
        return errors[0]
    try:
        if len(pair) == 2:
            check_pair(pair[0][None], pair[1][None], f"references[{place}]")
    except InputError as error:
        return error
    return None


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
            image = Photo.from_channels(image)
        if isinstance(image, Photo):
            image = (
                rounded_for_comparing(image) if name.startswith("references") else image.visible(torch.uint8)
            )
        check_images(image[None])
        if image.isnan().any():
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
