"""The Lightning data module of biqme-tone: good photos, their edits, and hard negatives."""

import warnings
from typing import Any, Literal

import numpy as np
import torch

from enhtorch.errors import InputError
from enhtorch.features.backbone import default_backbone
from enhtorch.heads.deep import DeepHead
from enhtorch.runtime.devices import half_precision
from enhtorch.training.batches import Batches
from enhtorch.training.data import FeatureData, Samples
from enhtorch.training.extraction import Extractor, Photos
from enhtorch.training.modules import frozen_weights
from enhtorch.training.photos import Sources, WellRated, good_photos
from enhtorch.training.recipes import ready_features
from enhtorch.training.settings import check_settings
from enhtorch.training.tone.climbers import ClimbRecipe
from enhtorch.training.tone.samples import EditRecipe, MeanRecipe

_LEAST_PHOTOS = 200  # A smaller folder is edited in several rounds, until it gives as many samples.


class EditedPhotos(FeatureData):
    """Finished photos and random edits of them. A sample's labels say how far its edit has moved it.

    Args:
        photos: finished photos, as `score` takes them.
        tables: rating tables whose well-rated rows count as finished too.
        root: the folder that the tables' paths start from.
        brightest: photos with a higher mean are left out, since they teach it to accept overexposure.
        rounds: how many times each photo gets its nine edits. If null, a small folder gets several.
        negatives_from: an earlier head of this kind. A filter and a network climb it, and what they make
            becomes further samples.
        climbed_photos: how many photos they climb on.
        precision: the backbone's precision. auto is bfloat16 on a CPU that has it, and else float32.
        cache: the folder for extracted features.
        validation_share: the share of the photos that is held out.
        batch_size: how many photos make a batch, each with all of its samples.
        steps: how many batches make an epoch.
        seed: it decides the edits and the split.
    """

    def __init__(
        self,
        photos: Sources | None = None,
        tables: list[WellRated] | None = None,
        root: str = ".",
        brightest: float = 1.0,
        rounds: int | None = None,
        negatives_from: str | None = None,
        climbed_photos: int = 240,
        precision: Literal["auto", "float32", "bfloat16"] = "auto",
        cache: str = "runs/cache",
        validation_share: float = 0.1,
        batch_size: int = 32,
        steps: int = 100,
        seed: int = 0,
    ) -> None:
        super().__init__("biqme-deep", "aligned", cache, validation_share, batch_size, seed)
        check_settings(brightest=brightest, rounds=rounds, climbed_photos=climbed_photos, steps=steps)
        self.climbed = negatives_from and frozen_weights(negatives_from, DeepHead, "negatives_from")
        self.paths = good_photos(photos, tables or [], root)
        self.brightest, self.rounds, self.climbed_photos = brightest, rounds, climbed_photos
        self.precision, self.steps = precision, steps

    def _collect(self) -> Samples:
        extractor = self.extractor
        paths = self._not_too_bright(extractor)
        edits = self._recipe(self.rounds or -(-_LEAST_PHOTOS // len(paths)), extractor.device)
        photos = extractor.photos(edits, paths)
        rows, scenes = photos.rows, np.arange(len(photos)).repeat(photos.counts)
        self.record = {"data": "edited photos", "rounds": edits.rounds, "brightest": self.brightest}
        if self.climbed:
            climbs = self._climbs(extractor, edits, photos)
            scenes = np.concatenate([scenes, photos.ids.searchsorted(climbs.ids).repeat(climbs.counts)])
            order = scenes.argsort(kind="stable")
            rows, scenes = rows.followed_by(climbs.rows).select(order), scenes[order]
            self.record |= {"negatives_from": self.climbed.checksum, "climbed_photos": len(climbs)}
        features, labels = (
            rows.with_columns(part) for part in (slice(len(self.names)), slice(len(self.names), None))
        )
        return Samples(features, labels, torch.ones(len(rows)), torch.from_numpy(scenes))

    def _not_too_bright(self, extractor: Extractor) -> list[str]:
        photos = extractor.photos(MeanRecipe(), self.paths)
        kept = np.flatnonzero(photos.rows[:].numpy() <= self.brightest)
        if not len(kept):
            raise InputError(f"every photo has a mean above {self.brightest:g}; raise data.brightest")
        if left_out := len(photos) - len(kept):
            warnings.warn(
                f"left out {left_out} photos with a mean above {self.brightest:g} (brightest)", stacklevel=1
            )
        return photos.paths(kept)

    def _climbs(self, extractor: Extractor, edits: EditRecipe, photos: Photos) -> Photos:
        weights: Any = self.climbed
        recipe = ClimbRecipe(edits, weights.head, weights.checksum, extractor.device)
        chosen = np.random.default_rng(self.seed).permutation(len(photos))[: self.climbed_photos]
        workers = extractor.workers if extractor.device.type == "cpu" else 0
        return extractor._replace(workers=workers).photos(recipe, photos.paths(chosen))

    def _recipe(self, rounds: int, device: torch.device) -> EditRecipe:
        is_fast = self.precision == "auto" and half_precision(device) == torch.bfloat16
        dtype = torch.bfloat16 if is_fast or self.precision == "bfloat16" else torch.float32
        features = ready_features(self.features, backbone=default_backbone(dtype=dtype))
        return EditRecipe(features, rounds, self.seed, dtype)

    def train_dataloader(self) -> Batches:
        """Return the batches' numbers. The module draws each batch from its number."""
        return Batches(int, self.steps, self.trainer)
