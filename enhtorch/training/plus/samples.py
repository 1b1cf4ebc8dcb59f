"""Making and labelling the samples of one source photo."""

import itertools
from collections.abc import Iterator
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
from enhtorch.training.extraction import Photos
from enhtorch.training.plus.labels import Columns, targets
from enhtorch.training.plus.measuring import MEASURES, measure_change
from enhtorch.training.recipes import Recipe, Sample, ready_features, reduced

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
    """Return a much smaller copy, whose dense texture and fine colour could pass for noise or halos."""
    side = int(random.choice(_CROP_SIDES))
    height, width = (
        max(_GRID, round(length * side / min(photo.shape[1:]) / _GRID) * _GRID) for length in photo.shape[1:]
    )
    return to_bytes(resize(to_unit(photo), height, width, "cubic"))


VIEWS = {"whole": lambda photo, random: photo, "crop": plain_crop, "smooth": smooth_copy, "small": small_copy}


class Simulated(NamedTuple):
    """A row for each sample of some photos. `originals` has the place of each one's undamaged view."""

    originals: Array
    kinds: Array
    views: Array
    photos: Array
    labels: Array
    weights: Array


class SimulatedRecipe(Recipe):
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
        self.seed, self.max_side, self.most = seed, max_side, most
        measured = ready_features(features)
        settings = {"plus": VERSION, "seed": seed, "max_side": max_side}
        super().__init__({**settings, "features": measured.names, "measures": MEASURES}, measured)
        self._names = [
            f"{v}/{k}/{i}" for v, kinds in samples.items() for k, count in kinds.items() for i in range(count)
        ]
        self.selection, self.count = [self._names, most], most or len(self._names)

    def names(self, digest: str) -> list[str]:
        if self.most is None:
            return self._names
        originals, others = (
            [name for name in self._names if ("/original/" in name) == is_original]
            for is_original in (True, False)
        )
        order = np.random.default_rng([self.seed, int(digest, 16)]).permutation(len(others))
        return originals + [others[i] for i in order[: self.most]]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        identity, whole = int(digest, 16), reduced(photo, self.max_side)
        for view, of_view in itertools.groupby((name.split("/") for name in names), lambda parts: parts[0]):
            photo = VIEWS[view](whole, np.random.default_rng([self.seed, identity]))
            original, seed = working_copy(Pixels(photo[None])), (self.seed, identity, list(VIEWS).index(view))
            for kind, batch in itertools.groupby(of_view, lambda parts: parts[1]):
                images, draws = simulate(photo, kind, seed, [int(parts[2]) for parts in batch])
                yield from map(Sample, images, measure_change(working_copy(Pixels(images)), original, draws))


def labelled(photos: Photos) -> Iterator[Simulated]:
    """Yield the labels of a SimulatedRecipe's samples, a few photos at a time."""
    for rows, names, numbers in photos.chunks([*range(len(NAMES)), *range(-len(MEASURES), 0)]):
        views, kinds, _ = np.array([name.split("/") for name in names]).T
        keys = list(zip(numbers.tolist(), views.tolist()))
        places = {keys[i]: i for i in np.flatnonzero(kinds == "original")[::-1]}
        originals, plus = np.array([places[key] for key in keys]), rows[:, : len(NAMES)]
        labels = targets(Columns.of(plus, plus[originals], rows[:, len(NAMES) :]), kinds, views)
        yield Simulated(originals, kinds, views, numbers, *(one.astype(np.float32) for one in labels))
