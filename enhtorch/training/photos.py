"""Measuring a folder of source photos, with every worker, device and process."""

import functools
import warnings
from pathlib import Path
from typing import Any, Protocol

import torch
from tqdm import tqdm

from enhtorch.errors import FileError
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images
from enhtorch.scoring.devices import cap_fft_plans
from enhtorch.scoring.distributed import from_all, own_share
from enhtorch.scoring.workers import ordered_map
from enhtorch.training.extraction import Source


class Extracting(Protocol):
    def load(self, path: str) -> Source: ...

    def measure(self, source: Source, device: torch.device) -> Any: ...


def measure_photos(
    extractor: Extracting, folder: str | None, device: torch.device, workers: int, speaks: bool
) -> list[Any]:
    """Each distinct photo's result, in an order that depends on their content alone.

    On the CPU each worker also measures. For a GPU they only load, and this process measures in batches.
    """
    folders = sample_photos() if folder is None else [Path(folder).expanduser()]
    paths = list(own_share(from_all([found.path for found in find_images(folders).files])[0]))
    cap_fft_plans(device)
    results = ordered_map(functools.partial(_work, extractor, device.type == "cpu"), paths, workers)
    results = (
        extractor.measure(result, device) if isinstance(result, Source) else result for result in results
    )
    own = list(tqdm(results, "features", len(paths), unit="photo", disable=not speaks))
    photos = {}  # By content: a photo that is there twice must not land on both sides of the split.
    for result in (result for share in from_all(own) for result in share):
        if not isinstance(result, str):
            photos[result.digest] = result
        elif speaks:
            warnings.warn(f"skipped {result}", stacklevel=1)
    if not photos:
        raise FileError(folder, "holds no photo that can be read")
    return [photos[digest] for digest in sorted(photos)]


def _work(extractor: Extracting, measures: bool, path: str) -> Any:
    try:
        source = extractor.load(path)
    except FileError as error:
        return str(error)
    return extractor.measure(source, torch.device("cpu")) if measures else source
