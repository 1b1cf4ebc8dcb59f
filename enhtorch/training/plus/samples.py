"""Making and measuring the samples of one source photo, in batches on the training device."""

import functools
import itertools
from typing import NamedTuple

import kornia
import numpy as np
import torch
from torch import Tensor

from enhtorch.distortions.damage import luma
from enhtorch.distortions.simulation.kinds import simulate
from enhtorch.features.working_size import working_copy, working_size
from enhtorch.heads.plus import NAMES
from enhtorch.io.images.photo import Array
from enhtorch.ops import colour
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool, resize
from enhtorch.ops.rounding import to_bytes, to_unit
from enhtorch.training.extraction import Measured, in_memory, ready_features
from enhtorch.training.plus.labels import Columns, targets
from enhtorch.training.plus.measuring import MEASURES, measure_change

# Raise this with any change to the samples or their measurement: it invalidates feature caches.
VERSION = 1
_CROP_SIDES = (128, 160, 192, 256)  # A crop has one of these sides.
_CROP_TRIES = 12  # It is chosen from this many random places.
_GRID = 16
_DULLEST = 22  # A crop whose deviation is below this many levels shows next to nothing.


def plain_crop(photo: Tensor, random: np.random.Generator) -> Tensor:
    """Return a part that is good but mostly one colour, or low in contrast: a lawn, a wall, a far hill."""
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
    """Return the photo without its fine texture, like a room with bare walls. Few sources are so calm."""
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


class Simulated(NamedTuple):
    """A row for each sample of all photos. `originals` has the row of each one's undamaged view."""

    features: Array
    originals: Array
    kinds: Array
    views: Array
    photos: Array
    labels: Array
    weights: Array


class SimulatedRecipe:
    """A row is the features, and then MEASURES. A sample's name is VIEW/KIND/NUMBER.

    Args:
        samples: by view (the keys of VIEWS) and then by kind, how many to make. Each has an "original".
        most: make only this many of those from each photo, at random, beside the originals.
    """

    def __init__(
        self,
        features: str,
        samples: dict[str, dict[str, int]],
        seed: int,
        max_side: int,
        most: int | None = None,
    ) -> None:
        self.features, self.seed, self.max_side, self.most = ready_features(features), seed, max_side, most
        self.settings = {
            "plus": VERSION,
            "seed": seed,
            "max_side": max_side,
            "features": self.features.names,
            "measures": MEASURES,
        }
        self._names = [
            f"{v}/{k}/{i}" for v, kinds in samples.items() for k, count in kinds.items() for i in range(count)
        ]

    def names(self, digest: str) -> list[str]:
        if self.most is None:
            return self._names
        originals, others = (
            [name for name in self._names if ("/original/" in name) == is_original]
            for is_original in (True, False)
        )
        order = np.random.default_rng([self.seed, int(digest, 16)]).permutation(len(others))
        return originals + [others[i] for i in order[: self.most]]

    def prepare(self, photo: Tensor, digest: str, names: list[str]) -> Tensor:
        return photo

    def measure(self, prepared: Tensor, digest: str, names: list[str], device: torch.device) -> list[Tensor]:
        identity, rows = int(digest, 16), []
        for view, of_view in itertools.groupby(
            (name.split("/") for name in names), key=lambda parts: parts[0]
        ):
            photo = VIEWS[view](prepared.to(device), np.random.default_rng([self.seed, identity]))
            original, seed = working_copy(Pixels(photo[None])), (self.seed, identity, list(VIEWS).index(view))
            for kind, batch in itertools.groupby(of_view, key=lambda parts: parts[1]):
                work = functools.partial(self._rows, photo, original, kind, seed)
                rows += in_memory(work, [int(parts[2]) for parts in batch])
        return rows

    def _rows(
        self, photo: Tensor, original: Pixels, kind: str, seed: tuple[int, ...], numbers: list[int]
    ) -> Tensor:
        samples, draws = simulate(photo, kind, seed, numbers)
        pixels = Pixels(samples)
        return torch.cat(
            [
                self.features.measure_pixels(pixels),
                measure_change(pixels.shared(working_copy), original, draws),
            ],
            1,
        )

    def labelled(self, photos: list[Measured]) -> Simulated:
        rows, count = np.concatenate([photo.rows for photo in photos]), len(photos[0].names)
        views, kinds, _ = np.array([name.split("/") for photo in photos for name in photo.names]).T
        numbers = np.arange(len(photos)).repeat(count)
        places = [
            photo.names.index(f"{name.split('/')[0]}/original/0") for photo in photos for name in photo.names
        ]
        originals, plus = count * numbers + places, rows[:, : len(NAMES)]
        labels = targets(Columns.of(plus, plus[originals], rows[:, -len(MEASURES) :]), kinds, views)
        return Simulated(rows[:, : -len(MEASURES)], originals, kinds, views, numbers, *labels)
