"""From source photos to the cached features of their samples, with every worker, device and process."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.backbone import Backbone
from enhtorch.features.base import FeatureSet
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.io.images.photo import Array
from enhtorch.io.images.reading import read_image
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.runtime.batches import within_memory
from enhtorch.runtime.devices import few_fft_plans
from enhtorch.runtime.progress import progress
from enhtorch.runtime.workers import ordered_map
from enhtorch.scoring.distributed import from_all, share_of_this_process
from enhtorch.training.cache import Cache, digest_of

T = TypeVar("T")
_GRID = 32  # Sides are cut to a multiple of this: FFTs are ten times slower at sizes such as 481x321.


class Recipe(Protocol):
    """How samples are made and measured. Each depends only on the settings, its photo and its name."""

    settings: dict[str, Any]
    max_side: int

    def names(self, digest: str) -> list[str]:
        """Return the names of the samples that this photo gives."""

    def prepare(self, photo: Tensor, digest: str, names: list[str]) -> Any:
        """Do the part of the work that a worker does on the CPU."""

    def measure(self, prepared: Any, digest: str, names: list[str], device: torch.device) -> list[Tensor]:
        """Return a row for each of these names."""


class Measured(NamedTuple):
    """A row for each sample of a photo. Not a tensor: from a worker, each would hold a file open."""

    digest: str
    names: list[str]
    rows: Array


class _Prepared(NamedTuple):
    digest: str
    missing: list[str]
    content: Any


def measure_photos(
    recipe: Recipe,
    source: str | list[str] | None,
    cache: str | Path,
    device: torch.device,
    workers: int,
    speaks: bool,
) -> list[Measured]:
    """Measure each distinct photo of a folder or a list. The order depends on their content alone.

    On the CPU each worker also measures. For a GPU they only prepare, and this process measures in batches.
    """
    folders = [Path(source).expanduser()] if isinstance(source, str) else source or sample_photos()
    store = Cache(cache, recipe.settings)
    paths = list(share_of_this_process(from_all([found.path for found in find_images(folders).files])[0]))
    results = ordered_map(functools.partial(_work, recipe, store, device.type == "cpu"), paths, workers)
    results = (_measure(recipe, store, one, device) if isinstance(one, _Prepared) else one for one in results)
    with few_fft_plans(device):
        local = list(progress(results, len(paths), "features") if speaks else results)
    photos = {}  # By content: a photo that is there twice must not land on both sides of the split.
    for result in (result for share in from_all(local) for result in share):
        if not isinstance(result, str):
            photos[result.digest] = result
        elif speaks:
            warnings.warn(f"skipped {result}", stacklevel=1)
    if not photos:
        raise FileError(folders[0], "holds no photo that can be read")
    return [photos[digest] for digest in sorted(photos)]


def _work(recipe: Recipe, cache: Cache, measures: bool, path: str) -> Any:
    try:
        stored = cache.read(digest := digest_of(path))
        missing = [name for name in recipe.names(digest) if name not in stored]
        content = recipe.prepare(read_reduced(path, recipe.max_side), digest, missing) if missing else None
    except FileError as error:
        return str(error)
    prepared = _Prepared(digest, missing, content)
    return _measure(recipe, cache, prepared, torch.device("cpu")) if measures else prepared


@torch.no_grad()
def _measure(recipe: Recipe, cache: Cache, prepared: _Prepared, device: torch.device) -> Measured:
    digest, missing, content = prepared
    stored, names = cache.read(digest), recipe.names(digest)
    if missing:
        stored |= zip(missing, recipe.measure(content, digest, missing, device))
        cache.write(digest, stored)
    return Measured(digest, names, np.stack([stored[name] for name in names]))


def in_memory(measure: Callable[[list[T]], Tensor], items: list[T]) -> list[Tensor]:
    """Return a CPU row for each item. A batch that does not fit in memory is halved."""
    rows = list(within_memory(lambda part: measure(items[part]).cpu().unbind(), len(items)))
    if any(row is None for row in rows):
        raise InputError("a single sample does not fit in the device's memory; lower data.max_side")
    return [row.clone() for row in rows if row is not None]


def ready_features(
    name: str, wavelet: Convention = "aligned", backbone: Backbone | None = None
) -> FeatureSet:
    """Return a feature set with any network of it loaded, so that workers neither download nor copy it."""
    features = feature_set(name, wavelet, validate=False, backbone=backbone)
    features.load_on(torch.device("cpu"))
    return features


def read_reduced(path: str, max_side: int) -> Tensor:
    """Read a photo as uint8, with a short side of at most `max_side`, and sides that suit an FFT."""
    image = read_image(path, dtype=torch.uint8)
    if min(image.shape[1:]) > max_side:
        image = to_bytes(rescale(image[None], max_side / min(image.shape[1:])))[0]
    if min(image.shape[1:]) < _GRID:
        raise FileError(path, f"is smaller than {_GRID}x{_GRID} pixels")
    return image[:, : image.shape[1] // _GRID * _GRID, : image.shape[2] // _GRID * _GRID].contiguous()
