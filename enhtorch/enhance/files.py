"""Enhancing one file."""

import dataclasses
import errno
from pathlib import Path

import torch

from enhtorch.enhance.tuner import Tuner
from enhtorch.errors import FileError, InputError
from enhtorch.io.images.encoding import write_photo
from enhtorch.io.images.photo import as_samples, as_tensor
from enhtorch.io.images.reading import read_photo
from enhtorch.io.tables.results import Row

_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def enhance_file(
    job: tuple[str, Path], tuner: Tuner, device: torch.device, as_stored: bool, max_pixels: int
) -> Row:
    """Read the first path of `job`, write the second, and give the row for the table."""
    path, output = job
    try:
        photo = read_photo(path, as_stored=as_stored, max_pixels=max_pixels)
        image = as_tensor(photo.colour)[None].to(device)
        # Hidden pixels must not steer the curve, so it is tuned on what a person sees.
        tuned = tuner.tune(image if photo.alpha is None else photo.visible()[None].to(device))
    except InputError as error:
        return {"path": path, "error": error.cause if isinstance(error, FileError) else str(error)}
    enhanced = tuned.images if photo.alpha is None else tuner.apply_curves(image, tuned.curves)
    try:
        write_photo(output, dataclasses.replace(photo, colour=as_samples(enhanced[0], photo.colour)))
    except FileError as error:
        if getattr(error.__cause__, "errno", None) in _DISK_FULL:
            raise  # No row, so that --resume does this file again.
        return {"path": path, "error": str(error)}
    values = {"score_before": tuned.scores_before, "score_after": tuned.scores_after, **tuned.parameters}
    return {"path": path, "output": str(output), "error": None} | {
        name: float(v) for name, v in values.items()
    }
