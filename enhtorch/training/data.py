"""Lightning data modules: features and labels, split by scene."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.io.images.photo import Array
from enhtorch.io.tables.ratings import Ratings
from enhtorch.training import synthesis
from enhtorch.training.base import Data
from enhtorch.training.batches import Batches, Shuffled
from enhtorch.training.extraction import Photos
from enhtorch.training.labels import Labels
from enhtorch.training.photos import Sources, photos_in, training_rows
from enhtorch.training.recipes import Recipe, ready_features
from enhtorch.training.settings import check_counts, check_settings
from enhtorch.training.store.rows import Rows, selected_on_disk, stacked_on_disk

_SAMPLES = dict.fromkeys(synthesis.KINDS, 1) | {"mean_shift": 3, "small_shift": 2, "gamma": 3, "logistic": 2}
_SAMPLES |= {"compound": 3, "contrast": 4, "exposure": 2}
_MOST_HELD_OUT = 20_000  # About this many samples give a steady figure. More would only slow each epoch.


class Samples(NamedTuple):
    """A row for each sample, all on disk. The labels are a tensor, or `Rows` if they were stored."""

    features: Rows
    labels: Any
    weights: Tensor
    scenes: Tensor

    def select(self, rows: Tensor, folder: Path) -> "Samples":
        columns: list[Any] = [
            one.select(rows) if isinstance(one, Rows) else selected_on_disk(folder, one, rows) for one in self
        ]
        return Samples(*columns)


class FeatureData(Data):
    """After `setup`, every rank maps all of `train` and `validation`, which share no scene.

    A head's step is so small that sharing it out would gain nothing, so every rank takes the whole batch.
    """

    train: Samples
    validation: Samples

    def __init__(
        self,
        features: str,
        wavelet: Convention,
        cache: str,
        validation_share: float,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__(cache, validation_share, seed)
        check_settings(batch_size=batch_size)
        self.names = feature_set(features, wavelet).names
        self.features, self.wavelet, self.batch_size = features, wavelet, batch_size

    def _collect(self) -> Samples:
        raise NotImplementedError

    def rated_recipe(self) -> Recipe:
        settings = {"rated": synthesis.VERSION, "features": self.names, "wavelet": self.wavelet}
        return Recipe(settings, ready_features(self.features, self.wavelet))

    def measured(self, ratings: Ratings) -> tuple[Ratings, Photos, Array]:
        """Return the rows whose images can be read, the distinct photos, and each row's photo."""
        photos = self.extractor.photos(self.rated_recipe(), ratings.packed_files())
        if len(kept := np.flatnonzero(photos.of_paths >= 0)) < len(ratings):
            ratings = ratings.select(kept)
        if np.ptp(ratings.mos) == 0:
            raise FileError(ratings.table.path, "needs two different ratings whose images can be read")
        return ratings, photos, photos.of_paths[kept]

    def setup(self, stage: str) -> None:
        samples = self._collect()
        scenes = np.random.default_rng(self.seed).permutation(np.unique(samples.scenes.numpy()))
        if self.validation_share and len(scenes) < 2:
            raise InputError(
                "a split by scene needs at least 2 photos or scenes; or set validation_share to 0"
            )
        share = min(self.validation_share, _MOST_HELD_OUT / len(samples.scenes))
        held_out = min(len(scenes) - 1, int(np.ceil(share * len(scenes))))
        validates = torch.from_numpy(np.isin(samples.scenes.numpy(), scenes[:held_out]))
        self.train, self.validation = (
            samples.select(rows.nonzero()[:, 0], self.cache) for rows in (~validates, validates)
        )
        self.record |= {
            "seed": self.seed,
            "scenes": len(scenes) - held_out,
            "samples": len(self.train.labels),
            "validation_scenes": held_out,
        }

    def train_dataloader(self) -> Batches:
        rows_of = Shuffled(len(self.train.labels), self.batch_size, self.seed)
        return Batches(
            lambda number: [one[rows_of(number)] for one in self.train[:3]], len(rows_of), self.trainer
        )

    def val_dataloader(self) -> Batches:
        """Return a single step, in which the module reads all of `validation`."""
        return Batches(int, min(1, len(self.validation.labels)))


class SyntheticPhotos(FeatureData):
    """Random curves and damage applied to source photos, labelled by a formula.

    Args:
        photos: whatever `score` takes, or a list of such; scikit-image's samples if null.
        features: biqme, li2016 or biqme+li2016.
        samples: how many of each kind to make from each photo. Kinds that are left out keep their default.
        labels: the formula's constants.
        max_side: the greatest length of a photo's shorter side. Larger photos are reduced.
        cache: the folder for extracted features.
        validation_share: the share of the photos that is held out.
        batch_size: the batch size of heads that are trained by gradient.
        seed: it decides the samples and the split.
    """

    def __init__(
        self,
        photos: Sources | None = None,
        features: str = "biqme",
        samples: dict[str, int] | None = None,
        labels: Labels = Labels(),  # noqa: B008 (jsonargparse shows and copies this default)
        max_side: int = 576,
        cache: str = "runs/cache",
        validation_share: float = 0.1,
        batch_size: int = 512,
        seed: int = 0,
    ) -> None:
        super().__init__(features, "aligned", cache, validation_share, batch_size, seed)
        self.samples, self.labels, self.max_side = _SAMPLES | (samples or {}), labels, max_side
        labels.check()
        check_counts(self.samples, synthesis.KINDS)
        check_settings(max_side=max_side)
        self.paths = photos_in(photos)

    def _collect(self) -> Samples:
        # Each set has a store of its own. The labels need BIQME's, whichever features the head reads.
        sets, extractor, paths = self.features.split("+"), self.extractor, self.paths
        measured = {
            name: extractor.photos(
                synthesis.SyntheticRecipe(name, self.samples, self.seed, self.max_side), paths
            )
            for name in dict.fromkeys(["biqme", *sets])
        }
        photos = measured["biqme"]
        if any(not np.array_equal(other.ids, photos.ids) for other in measured.values()):
            raise InputError("some photos could be read for only one of the feature sets; run again")
        self.record = {"data": "synthetic", "samples_per_photo": self.samples, "max_side": self.max_side}
        self.record["labels"] = dataclasses.asdict(self.labels)
        parts = [measured[name].rows.with_columns(slice(len(feature_set(name).names))) for name in sets]
        features = parts[0] if len(parts) == 1 else parts[0].side_by_side(parts[1])
        each = int(photos.counts[0])
        features = features.select(np.arange(len(features)) % each > 0)  # Each original only gives labels.

        def labelled() -> Iterator[tuple[Array, ...]]:
            for rows, names, numbers in photos.chunks():
                labels, weights = self.labels.of(names[:each], rows.reshape(-1, each, rows.shape[1]))
                yield labels.ravel(), weights.ravel(), numbers.reshape(-1, each)[:, 1:].ravel()

        return Samples(features, *stacked_on_disk(self.cache, len(features), labelled()))


class RatedImages(FeatureData):
    """A table of ratings, as `enhtorch evaluate` reads it.

    Args:
        table: the table, or a TID folder. An image may be a file, a URL or ARCHIVE::MEMBER.
        split: use only these rows. If null, all rows but those with split=test.
        features: biqme, li2016, biqme+li2016, biqme-plus or biqme-deep.
        wavelet: the convention; "published" to fine-tune the authors' model.
        cache: the folder for extracted features.
        validation_share: the share of the scenes that is held out.
        batch_size: the batch size of heads that are trained by gradient.
        seed: it decides the split.
    """

    def __init__(
        self,
        table: str,
        split: str | None = None,
        features: str = "biqme",
        wavelet: Convention = "aligned",
        cache: str = "runs/cache",
        validation_share: float = 0.2,
        batch_size: int = 64,
        seed: int = 0,
    ) -> None:
        super().__init__(features, wavelet, cache, validation_share, batch_size, seed)
        self.split, self.ratings = split, training_rows(Path(table).expanduser(), split)

    def _collect(self) -> Samples:
        ratings, photos, numbers = self.measured(self.ratings)
        self.record = {"data": "ratings", "table": ratings.table.path.name, "split": self.split}
        labels = torch.from_numpy(ratings.mos).float()
        scenes = torch.from_numpy(np.unique(ratings.scenes, return_inverse=True)[1])
        return Samples(self._inputs_of(photos).select(numbers), labels, torch.ones_like(labels), scenes)

    def _inputs_of(self, photos: Photos) -> Rows:
        return photos.rows
