"""Measuring the synthetic samples of one source photo."""

import functools
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.backbone import BackboneStatistics
from enhtorch.features.base import FeatureSet
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.io.images.photo import Array
from enhtorch.io.images.reading import read_image
from enhtorch.metrics.pcqi import CPCQI
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.scoring.batches import within_memory
from enhtorch.training import synthesis
from enhtorch.training.cache import Cache, digest_of

T = TypeVar("T")
_GRID = 32  # Sides are cut to a multiple of this: FFTs are ten times slower at sizes such as 481x321.


@dataclass
class Measured:
    """One row for each sample of a photo. Not tensors: from a worker, each would hold a file open."""

    digest: str
    kinds: list[str]
    features: Array
    cpcqi: Array
    entropy_change: Array
    dark_change: Array
    severity: Array


class Source(NamedTuple):
    """What a worker makes of a photo: its pixels, and any samples that are made on the CPU.

    `pixels` is None if the cache has all of the photo's samples.
    """

    digest: str
    pixels: Tensor | None
    samples: Mapping[str, tuple[Tensor, float]] = {}


def in_memory(measure: Callable[[list[T]], Tensor], items: list[T]) -> list[Tensor]:
    """A CPU row for each item. A batch that does not fit in memory is halved."""
    rows = list(within_memory(lambda part: measure(items[part]).cpu().unbind(), len(items)))
    if any(row is None for row in rows):
        raise InputError("a single sample does not fit in the device's memory; lower data.max_side")
    return [row.clone() for row in rows if row is not None]


def ready_features(name: str, wavelet: Convention = "aligned") -> FeatureSet:
    """A feature set with any network of it loaded, so that workers neither download nor copy it."""
    features = feature_set(name, wavelet, validate=False)
    for family in features.families:
        if isinstance(family, BackboneStatistics):
            family.network_on(torch.device("cpu"))
    return features


def load_source(path: str, max_side: int) -> Tensor:
    image = read_image(path, dtype=torch.uint8)
    if min(image.shape[1:]) > max_side:
        image = to_bytes(rescale(image[None], max_side / min(image.shape[1:])))[0]
    if min(image.shape[1:]) < _GRID:
        raise FileError(path, f"is smaller than {_GRID}x{_GRID} pixels")
    return image[:, : image.shape[1] // _GRID * _GRID, : image.shape[2] // _GRID * _GRID].contiguous()


class Extractor:
    """Makes and measures samples, or reads them from the cache. A sample's random numbers depend only
    on the seed, the photo's content, its kind and its number, so more samples reuse the earlier ones."""

    def __init__(
        self, features: str, samples: dict[str, int], cache: str | Path, seed: int, max_side: int
    ) -> None:
        self.parts, self.seed, self.max_side = features.split("+"), seed, max_side
        self.samples = {kind: count for kind, count in samples.items() if count}
        self.teacher = CPCQI(validate=False)
        # Labels need two of BIQME's features, whichever features the head reads.
        self.measures = {part: feature_set(part, validate=False) for part in ("biqme", *self.parts)}
        settings = {"samples": synthesis.VERSION, "seed": seed, "max_side": max_side}
        settings |= {"zeta": self.teacher.zeta, "phi": self.teacher.phi}  # type: ignore[dict-item]
        self.caches = {
            part: Cache(cache, settings | {"features": m.names}) for part, m in self.measures.items()
        }

    @property
    def _names(self) -> list[str]:
        return [f"{kind}/{i}" for kind, count in self.samples.items() for i in range(count)]

    def load(self, path: str) -> Source:
        digest = digest_of(path)
        stored = [cache.read(digest) for cache in self.caches.values()]
        missing = [n for n in dict.fromkeys(["original/0", *self._names]) if any(n not in s for s in stored)]
        if not missing:
            return Source(digest, None)
        pixels, samples = load_source(path, self.max_side), {}
        for name in missing:
            random = np.random.default_rng([self.seed, int(digest, 16), zlib.crc32(name.encode())])
            samples[name] = synthesis.synthesise(pixels, name.partition("/")[0], random)
        return Source(digest, pixels, samples)

    def measure(self, source: Source, device: torch.device) -> Measured:
        digest, names = source.digest, self._names
        stored = {part: cache.read(digest) for part, cache in self.caches.items()}
        for part, cache in self.caches.items():
            if missing := [name for name in source.samples if name not in stored[part]]:
                stored[part] |= zip(
                    missing, in_memory(functools.partial(self._rows, source, part, device), missing)
                )
                cache.write(digest, stored[part])
        rows = {part: np.stack([tensors[name] for name in names]) for part, tensors in stored.items()}
        features = np.hstack([rows[part][:, : len(self.measures[part].names)] for part in self.parts])
        change = dict(
            zip(self.measures["biqme"].names, (rows["biqme"] - stored["biqme"]["original/0"].numpy()).T)
        )
        cpcqi, severity = rows["biqme"][:, -2:].T
        kinds = [name.partition("/")[0] for name in names]
        return Measured(digest, kinds, features, cpcqi, change["e_pc"], change["dark"], severity)

    @torch.no_grad()
    def _rows(self, source: Source, part: str, device: torch.device, names: list[str]) -> Tensor:
        assert source.pixels is not None
        images, severities = zip(*(source.samples[name] for name in names))
        batch = torch.stack(images).to(device)
        values = self.measures[part](batch)
        if part != "biqme":
            return values
        agreement = self.teacher(batch, source.pixels[None].to(device))
        return torch.cat([values, torch.stack([agreement, values.new_tensor(severities)], 1)], 1)
