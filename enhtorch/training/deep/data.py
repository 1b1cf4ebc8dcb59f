"""The data module of BIQMEDeep."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor
from torch.utils.data import DataLoader

from enhtorch.errors import FileError, InputError
from enhtorch.io.tables.ratings import Ratings
from enhtorch.training.data import FeatureData, Samples, step_numbers, training_rows
from enhtorch.training.extraction import measure_photos

_KINDS = (
    "original harmless mean_shift gamma compound contrast exposure overexposure flat crushed equalise "
    "noise blur oversaturation desaturation cast jpeg garbage night night_amplified night_equalised "
    "night_denoised uneven_light local_tone fusion speckles haze dehazed water mixture pushed"
)
# More of what people rate low and BIQMEPlus misses.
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

    features: Tensor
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
        photos: a folder of good photos; scikit-image's samples if null.
        samples: how many spoilt copies to make of each. 0 for none, as in fine-tuning.
        cache: the folder for extracted features.
        validation_share: of the rated scenes.
        steps: in an epoch. Each draws its own batch.
        batch_size: of rated images.
        seed: for the samples and the split.
    """

    pairs: Pairs | None = None

    def __init__(
        self,
        tables: list[RatedTable],
        root: str = ".",
        photos: str | None = None,
        samples: int = 14,
        cache: str = "runs/cache",
        validation_share: float = 0.2,
        steps: int = 100,
        batch_size: int = 256,
        seed: int = 0,
    ) -> None:
        super().__init__("biqme-deep", "aligned", cache, validation_share, batch_size, seed)
        if not tables or samples < 0 or steps < 1:
            raise InputError("tables must hold a table, samples be at least 0 and steps at least 1")
        if photos is not None and not Path(photos).expanduser().is_dir():
            raise FileError(photos, "is not a folder (photos)")
        self.tables, self.photos, self.samples, self.steps = tables, photos, samples, steps
        self.ratings = [
            training_rows(Path(root).expanduser() / Path(table.path).expanduser(), None) for table in tables
        ]
        for table, ratings in zip(tables, self.ratings):
            if table.within_scenes and not ratings.has_scenes:
                raise FileError(table.path, "has no column scene or reference, which within_scenes needs")
            if table.scale and table.scale[0] == table.scale[1]:
                raise FileError(table.path, "its scale must have two different ends")

    def _collect(self, device: torch.device, workers: int) -> Samples:
        features = torch.cat([self.features_of(ratings, device, workers) for ratings in self.ratings])
        labels, groups, scenes = [], [], []
        for number, (table, ratings) in enumerate(zip(self.tables, self.ratings)):
            offset_groups = ratings.scenes if table.within_scenes else np.full(len(ratings), "")
            labels.append(_labels(table, ratings, offset_groups, number))
            groups += [f"{number}/{scene}" for scene in offset_groups]
            # Two tables may rate one scene, which must not land on both sides of the split.
            scenes += (
                list(ratings.scenes) if ratings.has_scenes else [f"{number}/{row}" for row in ratings.scenes]
            )
        stacked = torch.from_numpy(np.concatenate(labels)).float()
        stacked[:, GROUP], scene_numbers = (
            torch.from_numpy(np.unique(column, return_inverse=True)[1]) for column in (groups, scenes)
        )
        self.record = {"data": "ratings and pairs", "tables": [table.path for table in self.tables]}
        self.pairs = self._pairs(device, workers) if self.samples else None
        self.record["pairs"] = 0 if self.pairs is None else len(self.pairs.features)
        return Samples(features, stacked, torch.ones(len(features)), scene_numbers)

    def _pairs(self, device: torch.device, workers: int) -> Pairs:
        from enhtorch.distortions.simulation.kinds import (
            TONES,  # These need kornia, which fine-tuning does not.
        )
        from enhtorch.training.plus.samples import SimulatedRecipe

        recipe = SimulatedRecipe(self.features, {"whole": _SAMPLES}, self.seed, _MAX_SIDE, self.samples)
        made = recipe.labelled(
            measure_photos(recipe, self.photos, self.cache, device, workers, self.is_first)
        )
        tones = made.labels[:, 0]
        losses = np.where(np.isin(made.kinds, list(TONES)), tones[made.originals] - tones, np.nan)
        floats = (column.astype(np.float32) for column in (made.labels[:, 2:], made.weights[:, 2:], losses))
        return Pairs(
            *map(torch.from_numpy, (made.features, made.originals, *floats, made.kinds == "harmless"))
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return step_numbers(self.steps, self.trainer)


def _labels(table: RatedTable, ratings: Ratings, groups: np.ndarray, number: int) -> np.ndarray:
    """Each rating is measured from its group's mean, in deviations of the table."""
    index = np.unique(groups, return_inverse=True)[1]
    centred = ratings.mos - (np.bincount(index, ratings.mos) / np.bincount(index))[index]
    labels = np.full((len(ratings), 5), np.nan)
    labels[:, RATING], labels[:, TABLE] = centred / (centred.std() or 1), number
    if table.everyday:
        labels[:, RANK] = rankdata(ratings.mos) / len(ratings)
    if table.scale:
        labels[:, ON_SCALE] = (ratings.opinions - table.scale[0]) / (table.scale[1] - table.scale[0])
    return labels
