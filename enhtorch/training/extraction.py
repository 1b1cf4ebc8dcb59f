"""Measuring the synthetic samples of one source photo."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError
from enhtorch.features.sets import feature_set
from enhtorch.io.images.photo import Array
from enhtorch.io.images.reading import read_image
from enhtorch.metrics.pcqi import CPCQI
from enhtorch.ops.modes import is_out_of_memory
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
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
    """A photo as a worker hands it over. `pixels` is None if the cache has all of its samples."""

    digest: str
    pixels: Array | None


def in_memory(measure: Callable[[list[T]], Tensor], items: list[T]) -> list[Tensor]:
    """A CPU row for each item. A batch that does not fit in memory is halved."""
    try:
        return [row.clone() for row in measure(items).cpu()]
    except (RuntimeError, MemoryError) as error:
        if len(items) == 1 or not is_out_of_memory(error):
            raise
    return in_memory(measure, items[: len(items) // 2]) + in_memory(measure, items[len(items) // 2 :])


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

    def __call__(self, path: str, device: torch.device) -> Measured:
        digest = digest_of(path)
        stored = {part: cache.read(digest) for part, cache in self.caches.items()}
        names = [f"{kind}/{i}" for kind, count in self.samples.items() for i in range(count)]
        if missing := [
            n for n in dict.fromkeys(["original/0", *names]) if any(n not in s for s in stored.values())
        ]:
            source = load_source(path, self.max_side)
            for name in missing:
                self._measure(source, digest, name, stored, device)
            for part, cache in self.caches.items():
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
    def _measure(
        self,
        source: Tensor,
        digest: str,
        name: str,
        stored: dict[str, dict[str, Tensor]],
        device: torch.device,
    ) -> None:
        random = np.random.default_rng([self.seed, int(digest, 16), zlib.crc32(name.encode())])
        sample, severity = synthesis.synthesise(source, name.partition("/")[0], random)
        sample = sample[None].to(device)
        for part, measure in self.measures.items():
            if name not in stored[part]:
                values = measure(sample)[0].cpu()
                if part == "biqme":
                    agreement = self.teacher(sample, source[None].to(device)).cpu()
                    values = torch.cat([values, agreement, torch.tensor([severity])])
                stored[part][name] = values
