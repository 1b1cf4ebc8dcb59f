"""Making and measuring the samples of one source photo, in batches on the training device."""

from dataclasses import dataclass
from pathlib import Path

import kornia
import numpy as np
import torch
from torch import Tensor

from enhtorch.distortions.real.kinds import simulate
from enhtorch.distortions.real.tools import luma
from enhtorch.features.working_size import working_copy, working_size
from enhtorch.io.images.photo import Array
from enhtorch.ops import colour
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool, resize
from enhtorch.ops.rounding import to_bytes, to_unit
from enhtorch.training.cache import Cache, digest_of
from enhtorch.training.extraction import Source, in_memory, load_source, ready_features
from enhtorch.training.plus.measuring import MEASURES, measure_change

# Raise this with any change to the samples or their measurement: it invalidates feature caches.
VERSION = 1
_CROP_SIDES, _CROP_TRIES = (128, 160, 192, 256), 12
_GRID = 16
_DULLEST = 22  # Levels of deviation. A crop with less shows next to nothing.


@dataclass
class Simulated:
    """One row for each sample of a photo. `originals` has the features of each row's undamaged view."""

    digest: str
    kinds: list[str]
    views: list[str]
    features: Array
    originals: Array
    measures: Array


def plain_crop(photo: Tensor, random: np.random.Generator) -> Tensor:
    """A part that is good but mostly one colour, or low in contrast: a lawn, a wall, a far hill."""
    side = min(int(random.choice(_CROP_SIDES)), *photo.shape[1:])
    corners = random.integers(0, np.array(photo.shape[1:]) - side + 1, (_CROP_TRIES, 2))
    crops = torch.stack([photo[:, top : top + side, left : left + side] for top, left in corners])
    small = pool(crops.float(), 4)
    deviation, level = torch.std_mean(colour.grey(small), (1, 2))
    colouring = torch.hypot(*(channel.mean((1, 2)) for channel in colour.opponents(small)))
    merit = colouring if random.random() < 0.65 else -deviation
    is_poor = (deviation < _DULLEST) | (level < 60) | (level > 190)
    return crops[(merit - 1000 * is_poor).argmax()]


def smooth_copy(photo: Tensor, random: np.random.Generator) -> Tensor:
    """The photo without its fine texture, like a room with bare walls. Few sources are so calm."""
    image = to_unit(photo)[None]
    image = resize(image, *working_size(*photo.shape[1:]), "cubic").clamp(0, 1)
    for _ in range(2):
        image = kornia.filters.guided_blur(
            luma(image), image, 7, random.uniform(0.02, 0.06) ** 2, "replicate"
        )
    return to_bytes(image)[0]


def small_copy(photo: Tensor, random: np.random.Generator) -> Tensor:
    """Much reduced, which packs in texture and fine colour that could pass for noise or halos."""
    side = int(random.choice(_CROP_SIDES))
    height, width = (
        max(_GRID, round(length * side / min(photo.shape[1:]) / _GRID) * _GRID) for length in photo.shape[1:]
    )
    return to_bytes(resize(to_unit(photo), height, width, "cubic"))


VIEWS = {"whole": lambda photo, random: photo, "crop": plain_crop, "smooth": smooth_copy, "small": small_copy}


class PlusExtractor:
    """A sample depends only on the seed, the photo's content, its view, its kind and its number.

    Args:
        samples: by view (the keys of VIEWS) and then by kind, how many to make.
        most: make only this many of those from each photo, at random, beside each view's original.
    """

    def __init__(
        self,
        samples: dict[str, dict[str, int]],
        cache: str | Path,
        seed: int,
        max_side: int,
        features: str = "biqme-plus",
        most: int | None = None,
    ) -> None:
        self.samples, self.seed, self.max_side = samples, seed, max_side
        self.features = ready_features(features)
        settings = {"plus": VERSION, "seed": seed, "max_side": max_side, "features": self.features.names}
        self.cache = Cache(cache, settings | {"measures": MEASURES})
        self.most, self.all = (
            most,
            [(v, k, i) for v, kinds in samples.items() for k, count in kinds.items() for i in range(count)],
        )

    def load(self, path: str) -> Source:
        digest = digest_of(path)
        is_complete = not self._missing(self.cache.read(digest), digest)
        return Source(digest, None if is_complete else load_source(path, self.max_side))

    def measure(self, source: Source, device: torch.device) -> Simulated:
        stored, wanted = self.cache.read(source.digest), self._wanted(source.digest)
        if source.pixels is not None:
            self._fill(stored, source.pixels.to(device), source.digest)
            self.cache.write(source.digest, stored)
        rows = np.stack([stored[f"{view}/{kind}/{i}"] for view, kind, i in wanted])
        originals = np.stack([stored[f"{view}/original/0"] for view, _, _ in wanted])
        (views, kinds, _), count = map(list, zip(*wanted)), len(self.features.names)
        return Simulated(source.digest, kinds, views, rows[:, :count], originals[:, :count], rows[:, count:])

    def _wanted(self, digest: str) -> list[tuple[str, str, int]]:
        if self.most is None:
            return self.all
        originals = [sample for sample in self.all if sample[1] == "original"]
        others = [sample for sample in self.all if sample[1] != "original"]
        order = np.random.default_rng([self.seed, int(digest, 16)]).permutation(len(others))
        return originals + [others[i] for i in order[: self.most]]

    def _missing(self, stored: dict[str, Tensor], digest: str) -> dict[tuple[str, str], list[int]]:
        missing: dict[tuple[str, str], list[int]] = {}
        for view, kind, i in dict.fromkeys(
            [*((view, "original", 0) for view in self.samples), *self._wanted(digest)]
        ):
            if f"{view}/{kind}/{i}" not in stored:
                missing.setdefault((view, kind), []).append(i)
        return missing

    @torch.no_grad()
    def _fill(self, stored: dict[str, Tensor], photo: Tensor, digest: str) -> None:
        missing, identity = self._missing(stored, digest), int(digest, 16)
        views = {
            view: VIEWS[view](photo, np.random.default_rng([self.seed, identity]))
            for view in dict(missing.keys())
        }
        originals = {name: working_copy(Pixels(view[None])) for name, view in views.items()}
        for (view, kind), numbers in missing.items():

            def rows(numbers: list[int], view: str = view, kind: str = kind) -> Tensor:
                samples, draws = simulate(
                    views[view], kind, (self.seed, identity, list(VIEWS).index(view)), numbers
                )
                pixels = Pixels(samples)
                change = measure_change(pixels.shared(working_copy), originals[view], draws)
                return torch.cat([self.features._measure(pixels), change], 1)

            stored |= {f"{view}/{kind}/{i}": row for i, row in zip(numbers, in_memory(rows, numbers))}
