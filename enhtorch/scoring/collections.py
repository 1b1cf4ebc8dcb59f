"""Scoring what Python users already have."""

import os
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.photo import Photo
from enhtorch.io.images.reading import as_seen, from_picture, read_image
from enhtorch.metrics.base import Metric
from enhtorch.metrics.learned import BIQME, LearnedMetric
from enhtorch.ops.checks import check_images
from enhtorch.ops.rounding import to_bytes
from enhtorch.scoring.batches import default_batch_pixels, group_by_size, runs_of, within_memory
from enhtorch.scoring.files import measure
from enhtorch.scoring.workers import pick_device

ImageLike = str | os.PathLike[str] | Image.Image | np.ndarray[Any, Any] | Tensor


@torch.no_grad()
def score_images(
    images: Iterable[ImageLike], metric: Metric | None = None, *, device: str | torch.device | None = None
) -> Tensor:
    """The (N,) scores, in order and on the CPU, of images of any sizes.

    Args:
        images: paths, PIL images, (H, W) or (H, W, C) arrays in RGB order, and (C, H, W) tensors.
        metric: a blind metric; BIQME if None.
        device: where to compute; a GPU if None and there is one.
    """
    if isinstance(images, str | os.PathLike | Image.Image) or getattr(images, "ndim", 4) != 4:
        raise InputError("images must be a list or other iterable of images; for one, pass [image]")
    metric, chosen = BIQME() if metric is None else metric, pick_device(device)
    if not isinstance(metric, LearnedMetric):
        raise InputError(f"metric must be a blind metric such as BIQME(), not {type(metric).__name__}")
    entries = ((place, _as_bytes(image, place), None) for place, image in enumerate(images))
    scores = {}
    for run in runs_of(entries, lambda entry: entry[1][0].numel(), default_batch_pixels(chosen)):
        for batch in group_by_size(run):
            for place, values in within_memory(lambda part: measure(metric, part.to(chosen)), batch):
                if values is None:
                    raise InputError(f"images[{place}] does not fit in the memory of {chosen}")
                scores[place] = values[0]
    return torch.tensor([scores[place] for place in range(len(scores))], dtype=torch.float32, device="cpu")


def _as_bytes(image: ImageLike, place: int) -> Tensor:
    try:
        if isinstance(image, str | os.PathLike):
            image = read_image(image, dtype=torch.uint8)
        elif isinstance(image, Image.Image):
            image = as_seen(from_picture(image)).visible(torch.uint8)
        elif isinstance(image, np.ndarray):
            image = Photo.from_channels(image).visible(torch.uint8)
        elif not isinstance(image, Tensor):
            raise InputError(f"is a {type(image).__name__}, not a path, PIL image, array or tensor")
        check_images(image[None])
        if image.isnan().any():
            raise InputError("holds NaN")
    except FileError:
        raise
    except (InputError, OSError) as error:
        raise InputError(f"images[{place}]: {error}") from error
    return to_bytes(image).cpu()
