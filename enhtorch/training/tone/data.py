"""The Lightning data module of biqme-tone: good photos, their edits, and hard negatives."""

from typing import Any, Literal

import numpy as np
import torch
from torch.utils.data import DataLoader

from enhtorch.errors import FileError, InputError
from enhtorch.features.backbone import default_backbone
from enhtorch.heads.deep import DeepHead
from enhtorch.heads.weights import Weights
from enhtorch.runtime.devices import half_precision
from enhtorch.training.data import FeatureData, Samples, step_numbers
from enhtorch.training.extraction import measure_photos, ready_features
from enhtorch.training.photos import WellRated, good_photos, no_brighter_than
from enhtorch.training.tone.climbers import ClimbRecipe
from enhtorch.training.tone.samples import EditRecipe

_LEAST_PHOTOS = 200  # A smaller folder is edited in several rounds, until it gives as many samples.


class EditedPhotos(FeatureData):
    """Finished photos and random edits of them. A sample's labels say how far its edit has moved it.

    Args:
        photos: a folder of finished photos.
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
        photos: str | None = None,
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
        if min(1 if rounds is None else rounds, climbed_photos, steps) < 1:
            raise InputError("rounds, climbed_photos and steps must be at least 1")
        self.climbed = None if negatives_from is None else Weights.load(negatives_from)
        if self.climbed and not isinstance(self.climbed.head, DeepHead):
            raise FileError(str(negatives_from), "holds no head of BIQMEDeep's kind (negatives_from)")
        self.paths = good_photos(photos, tables or [], root)
        self.brightest, self.rounds, self.climbed_photos = brightest, rounds, climbed_photos
        self.precision, self.steps = precision, steps

    def _collect(self, device: torch.device, workers: int) -> Samples:
        paths = no_brighter_than(self.brightest, self.paths, workers)
        rounds = self.rounds or -(-_LEAST_PHOTOS // len(paths))
        edits = self._recipe(rounds, device)
        measured = measure_photos(edits, paths, self.cache, device, workers, self.is_first)
        rows = {photo.digest: photo.rows for photo in measured}
        self.record = {"data": "edited photos", "rounds": rounds, "brightest": self.brightest}
        if self.climbed and isinstance(head := self.climbed.head, DeepHead):
            climbs = ClimbRecipe(edits, head, self.climbed.checksum)
            chosen = np.random.default_rng(self.seed).permutation(paths)[: self.climbed_photos].tolist()
            for photo in measure_photos(climbs, chosen, self.cache, device, workers, self.is_first):
                rows[photo.digest] = np.concatenate([rows[photo.digest], photo.rows])
            self.record |= {"negatives_from": self.climbed.checksum, "climbed_photos": len(chosen)}
        table = torch.from_numpy(np.concatenate(list(rows.values())))
        scenes = torch.arange(len(rows)).repeat_interleave(torch.tensor([len(one) for one in rows.values()]))
        return Samples(
            table[:, : len(self.names)], table[:, len(self.names) :], torch.ones(len(table)), scenes
        )

    def _recipe(self, rounds: int, device: torch.device) -> EditRecipe:
        is_fast = self.precision == "auto" and half_precision(device) == torch.bfloat16
        dtype = torch.bfloat16 if is_fast or self.precision == "bfloat16" else torch.float32
        features = ready_features(self.features, backbone=default_backbone(dtype=dtype))
        return EditRecipe(features, rounds, self.seed, dtype)

    def train_dataloader(self) -> DataLoader[Any]:
        return step_numbers(self.steps, self.trainer)
