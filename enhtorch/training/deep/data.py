"""The data module of BIQMEDeep."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.photo import Array
from enhtorch.io.tables.ratings import Ratings
from enhtorch.training.batches import Batches
from enhtorch.training.data import FeatureData, Samples
from enhtorch.training.photos import Sources, below, photos_in, training_rows
from enhtorch.training.settings import check_settings
from enhtorch.training.store.rows import Rows, stacked_on_disk

_KINDS = (
    "original harmless mean_shift gamma compound contrast exposure overexposure flat crushed equalise "
    "noise blur oversaturation desaturation cast jpeg garbage night night_amplified night_equalised "
    "night_denoised uneven_light local_tone fusion speckles haze dehazed water mixture pushed"
)
# These kinds get more samples, since people rate them low and BIQMEPlus misses them.
_SAMPLES = dict.fromkeys(_KINDS.split(), 1) | {
    "halos": 2,
    "clahe": 2,
    "high_iso": 2,
    "defocus": 2,
    "shake": 3,
}
_MAX_SIDE = 576
# These are the columns of `Samples.labels`.
RATING = 0  # The rating, standardised within its table.
TABLE = 1  # The number of its table.
GROUP = 2  # The number of the scene or table that shares an offset.
RANK = 3  # Its rank in the table, on 0..1. It is NaN unless the table is `everyday`.
ON_SCALE = 4  # The rating on 0..1. It is NaN unless the table has a `scale`.


@dataclass
class RatedTable:
    """A table of ratings, on any scale.

    Args:
        path: the table, or a TID folder. Its rows with split=test are left out.
        within_scenes: its ratings compare only the images of one scene.
        everyday: its photos are as people took them, so the best have no fault and the worst have one.
        scale: the ratings that scores of 0 and 1 stand for. The first table that has one sets the scale.
    """

    path: str
    within_scenes: bool = False
    everyday: bool = False
    scale: tuple[float, float] | None = None


class Pairs(NamedTuple):
    """Simulated samples. `originals` has the row of each one's undamaged photo."""

    features: Rows
    originals: Tensor
    severities: Tensor
    weights: Tensor
    tone_losses: Tensor  # This is the C-PCQI that a tone curve loses, and NaN for other damage.
    is_harmless: Tensor


class RatingsAndPairs(FeatureData):
    """Any number of rating tables, and good photos beside spoilt copies of them.

    Args:
        tables: each is its `path`, and what sets it apart.
        root: the folder that their paths start from.
        photos: good photos, as `score` takes them; scikit-image's samples if null.
        samples: how many spoilt copies to make of each. 0 for none, as in fine-tuning.
        cache: the folder for extracted features.
        validation_share: the share of the rated scenes that is held out.
        steps: the number of steps in an epoch. Each draws its own batch.
        batch_size: the number of rated images in a batch.
        seed: it decides the samples and the split.
    """

    pairs: Pairs | None = None

    def __init__(
        self,
        tables: list[RatedTable],
        root: str = ".",
        photos: Sources | None = None,
        samples: int = 14,
        cache: str = "runs/cache",
        validation_share: float = 0.2,
        steps: int = 100,
        batch_size: int = 256,
        seed: int = 0,
    ) -> None:
        super().__init__("biqme-deep", "aligned", cache, validation_share, batch_size, seed)
        if not tables:
            raise InputError("tables must hold a table")
        check_settings(samples=samples, steps=steps)
        self.tables, self.samples, self.steps = tables, samples, steps
        self.paths = photos_in(photos) if samples else []
        self.ratings = [training_rows(below(root, table.path), None) for table in tables]
        for table, ratings in zip(tables, self.ratings):
            if table.within_scenes and not ratings.has_scenes:
                raise FileError(table.path, "has no column scene or reference, which within_scenes needs")
            if table.scale and table.scale[0] == table.scale[1]:
                raise FileError(table.path, "its scale must have two different ends")

    def _collect(self) -> Samples:
        features, labels, scenes = [], list[Array](), []
        for number, table in enumerate(self.tables):
            ratings, photos, of_rows = self.measured(self.ratings[number])
            features.append(photos.rows.select(of_rows))
            labels.append(_labels(table, ratings, number, labels[-1][:, GROUP].max() + 1 if labels else 0))
            # Two tables may rate one scene, which must not land on both sides of the split.
            scenes.append(ratings.scenes if ratings.has_scenes else np.char.add(f"{number}/", ratings.scenes))
        self.record = {"data": "ratings and pairs", "tables": [table.path for table in self.tables]}
        self.pairs = self._pairs() if self.samples else None
        self.record["pairs"] = 0 if self.pairs is None else len(self.pairs.features)
        stacked, numbers = np.concatenate(labels), np.unique(np.concatenate(scenes), return_inverse=True)[1]
        return Samples(
            functools.reduce(Rows.followed_by, features),
            torch.from_numpy(stacked),
            torch.ones(len(stacked)),
            torch.from_numpy(numbers),
        )

    def _pairs(self) -> Pairs:
        # These need kornia, which fine-tuning does not.
        from enhtorch.distortions.simulation.kinds import TONES
        from enhtorch.training.plus.samples import SimulatedRecipe, labelled

        recipe = SimulatedRecipe(self.features, {"whole": _SAMPLES}, self.seed, _MAX_SIDE, self.samples)
        photos = self.extractor.photos(recipe, self.paths)

        def columns() -> Iterator[tuple[Array, ...]]:
            done = 0
            for made in labelled(photos):
                tones, faults = made.labels[:, 0], (made.labels[:, 2:], made.weights[:, 2:])
                losses = np.where(np.isin(made.kinds, list(TONES)), tones[made.originals] - tones, np.nan)
                yield done + made.originals, *faults, losses.astype(np.float32), made.kinds == "harmless"
                done += len(tones)

        features = photos.rows.with_columns(slice(len(self.names)))
        return Pairs(features, *stacked_on_disk(self.cache, len(features), columns()))

    def train_dataloader(self) -> Batches:
        """Return the batches' numbers. The module draws each batch from its number."""
        return Batches(int, self.steps, self.trainer)


def _labels(table: RatedTable, ratings: Ratings, number: int, first_group: int) -> Array:
    """Return the labels. Each rating is measured from its group's mean, in deviations of its table."""
    groups = ratings.scenes if table.within_scenes else np.zeros(len(ratings), bool)
    index = np.unique(groups, return_inverse=True)[1]
    centred = ratings.mos - (np.bincount(index, ratings.mos) / np.bincount(index))[index]
    labels = np.full((len(ratings), 5), np.nan, np.float32)
    labels[:, GROUP] = first_group + index
    labels[:, RATING], labels[:, TABLE] = centred / (centred.std() or 1), number
    if table.everyday:
        labels[:, RANK] = rankdata(ratings.mos) / len(ratings)
    if table.scale:
        labels[:, ON_SCALE] = (ratings.opinions - table.scale[0]) / (table.scale[1] - table.scale[0])
    return labels
