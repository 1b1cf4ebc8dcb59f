"""Lightning data modules: features and labels, split by scene."""

import dataclasses
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from enhtorch.errors import FileError, InputError
from enhtorch.evaluation.measuring import FeatureColumns, measure_table
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.io.tables.ratings import Ratings, read_ratings
from enhtorch.io.tables.reading import label_key
from enhtorch.runtime.workers import worker_count
from enhtorch.scoring.distributed import from_all
from enhtorch.scoring.files import FileScorer
from enhtorch.scoring.measures import Measures
from enhtorch.training import synthesis
from enhtorch.training.cache import Cache, digest_of
from enhtorch.training.extraction import measure_photos, ready_features
from enhtorch.training.labels import Labels

_SAMPLES = dict.fromkeys(synthesis.KINDS, 1) | {"mean_shift": 3, "small_shift": 2, "gamma": 3, "logistic": 2}
_SAMPLES |= {"compound": 3, "contrast": 4, "exposure": 2}


class Samples(NamedTuple):
    features: Tensor
    labels: Tensor
    weights: Tensor
    scenes: Tensor


class FeatureData(lightning.LightningDataModule):
    """After `setup`, every process holds all of `train` and `validation`, which share no scene."""

    train: Samples
    validation: Samples
    record: dict[str, Any]

    def __init__(
        self,
        features: str,
        wavelet: Convention,
        cache: str,
        validation_share: float,
        batch_size: int,
        seed: int,
    ) -> None:
        super().__init__()
        self.names = feature_set(features, wavelet).names
        if not 0 <= validation_share < 1 or batch_size < 1 or seed < 0:
            raise InputError("validation_share must be in [0, 1), batch_size at least 1 and seed at least 0")
        self.features, self.wavelet, self.cache = features, wavelet, cache
        self.validation_share, self.batch_size, self.seed = validation_share, batch_size, seed

    @property
    def is_first(self) -> bool:
        return self.trainer is None or self.trainer.is_global_zero

    def _collect(self, device: torch.device, workers: int) -> Samples:
        raise NotImplementedError

    def features_of(self, ratings: Ratings, device: torch.device, workers: int) -> Tensor:
        """Return the features of a table's images. Each is cached as soon as it is measured."""
        cache = Cache(
            self.cache, {"rated": synthesis.VERSION, "features": self.names, "wavelet": self.wavelet}
        )
        digests = [digest_of(path) for path in ratings.files()]
        known = {digest: stored["features"] for digest in digests if (stored := cache.read(digest))}
        known = from_all(known)[0]  # All processes must agree on what is missing.
        if missing := [row for row, digest in enumerate(digests) if digest not in known]:
            measures = Measures({"": FeatureColumns(ready_features(self.features, self.wavelet))})
            rows = measure_table(ratings.select(missing), FileScorer(measures, device, workers=workers))
            for row, values in zip(missing, rows, strict=True):
                known[digests[row]] = torch.tensor(values)
                cache.write(digests[row], {"features": known[digests[row]]})
        return torch.stack([known[digest] for digest in digests])

    def setup(self, stage: str) -> None:
        device = self.trainer.strategy.root_device if self.trainer else torch.device("cpu")
        samples = self._collect(device, worker_count())
        scenes = np.random.default_rng(self.seed).permutation(samples.scenes.unique().numpy())
        if self.validation_share and len(scenes) < 2:
            raise InputError(
                "a split by scene needs at least 2 photos or scenes; or set validation_share to 0"
            )
        held_out = min(len(scenes) - 1, int(np.ceil(self.validation_share * len(scenes))))
        validates = torch.isin(samples.scenes, torch.from_numpy(scenes[:held_out]))
        self.train, self.validation = (
            Samples(*(t[rows] for t in samples)) for rows in (~validates, validates)
        )
        self.record |= {
            "seed": self.seed,
            "scenes": len(scenes) - held_out,
            "samples": len(self.train.labels),
        }
        self.record["validation_scenes"] = held_out

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(TensorDataset(*self.train), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(TensorDataset(*self.validation), 4096)


def batches_for(steps: int, trainer: lightning.Trainer | None) -> int:
    """Return how many batches give each rank this many steps, once Lightning has dealt them out."""
    return steps * (trainer.world_size if trainer else 1)


def step_numbers(steps: int, trainer: lightning.Trainer | None) -> DataLoader[Any]:
    """Return a loader of the numbers of an epoch's batches, for a module that draws them itself."""
    numbers: Any = range(batches_for(steps, trainer))
    return DataLoader(numbers, batch_size=None)


def check_sources(photos: str | None, samples: dict[str, int], kinds: Collection[str], max_side: int) -> None:
    if unknown := set(samples) - set(kinds):
        raise InputError(f"samples has the key {min(unknown)!r}; the kinds are {', '.join(kinds)}")
    if min(samples.values()) < 0 or not any(samples.values()) or max_side < 32:
        raise InputError("samples must be counts, not all 0, and max_side at least 32")
    if photos is not None and not Path(photos).expanduser().is_dir():
        raise FileError(photos, "is not a folder (photos)")


class SyntheticPhotos(FeatureData):
    """Random curves and damage applied to source photos, labelled by a formula.

    Args:
        photos: a folder of photos; scikit-image's samples if null.
        features: biqme, li2016 or biqme+li2016.
        samples: how many of each kind to make from each photo. Kinds that are left out keep their default.
        labels: the formula's constants.
        max_side: photos are reduced so that their shorter side is no longer.
        cache: the folder for extracted features.
        validation_share: of the photos.
        batch_size: for heads that are trained by gradient.
        seed: for the samples and the split.
    """

    def __init__(
        self,
        photos: str | None = None,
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
        self.photos = photos
        self.samples = _SAMPLES | (samples or {})
        self.labels = labels
        self.max_side = max_side
        labels.check()
        check_sources(photos, self.samples, synthesis.KINDS, max_side)

    def _collect(self, device: torch.device, workers: int) -> Samples:
        # Each set has a cache of its own. The labels need BIQME's, whichever features the head reads.
        sets, measured = self.features.split("+"), {}
        for name in dict.fromkeys(["biqme", *sets]):
            recipe = synthesis.SyntheticRecipe(name, self.samples, self.seed, self.max_side)
            measured[name] = measure_photos(recipe, self.photos, self.cache, device, workers, self.is_first)
        self.record = {"data": "synthetic", "samples_per_photo": self.samples, "max_side": self.max_side}
        self.record["labels"] = dataclasses.asdict(self.labels)
        sizes, parts = {name: len(feature_set(name).names) for name in sets}, []
        for scene, photo in enumerate(measured["biqme"]):
            features = np.hstack([measured[name][scene].rows[1:, :size] for name, size in sizes.items()])
            parts.append((features, *self.labels.of(photo), np.full(len(features), scene)))
        return Samples(*(torch.from_numpy(np.concatenate(column)).float() for column in zip(*parts)))


class RatedImages(FeatureData):
    """A table of ratings, as `enhtorch evaluate` reads it.

    Args:
        table: the table, or a TID folder.
        split: use only these rows. If null, all rows but those with split=test.
        features: biqme, li2016, biqme+li2016, biqme-plus or biqme-deep.
        wavelet: the convention; "published" to fine-tune the authors' model.
        cache: the folder for extracted features.
        validation_share: of the scenes.
        batch_size: for heads that are trained by gradient.
        seed: for the split.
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

    def _collect(self, device: torch.device, workers: int) -> Samples:
        self.record = {"data": "ratings", "table": self.ratings.table.path.name, "split": self.split}
        labels = torch.from_numpy(self.ratings.mos).float()
        scenes = torch.from_numpy(np.unique(self.ratings.scenes, return_inverse=True)[1])
        return Samples(
            self.features_of(self.ratings, device, workers), labels, torch.ones_like(labels), scenes
        )


def training_rows(table: Path, split: str | None) -> Ratings:
    """Read the rows of this split, or else all but the test rows."""
    ratings = read_ratings(table, split)
    if split is None and "split" in ratings.table:
        kept = [row for row, name in enumerate(ratings.table.texts("split")) if label_key(name) != "test"]
        if len(kept) < len(ratings):
            warnings.warn(
                f"{table}: left out the {len(ratings) - len(kept)} rows with split=test", stacklevel=1
            )
        ratings = ratings.select(kept)
    if len(set(ratings.mos)) < 2:
        raise FileError(table, "needs at least two different ratings to train on")
    return ratings
