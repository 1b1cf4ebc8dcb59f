"""The data module of BIQMEPlus."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from enhtorch.training.data import FeatureData, Samples, check_sources
from enhtorch.training.extraction import measure_photos

_CURVES = "mean_shift gamma compound contrast"
_TWICE = f"{_CURVES} small_shift noise halos cast night_amplified local_tone haze mixture"
_CROPS = (
    f"original harmless {_CURVES} exposure flat noise blur halos oversaturation cast jpeg "
    "night_amplified local_tone fusion haze water"
)
_SMOOTH = (
    "original harmless compound contrast noise halos night_amplified night_stretched night_equalised "
    "fusion light_haze shot_noise"
)
_SMALL = "original harmless compound logistic exposure cast water shot_noise night_amplified halos"


class SimulatedPhotos(FeatureData):
    """Source photos under simulated capture, enhancers and damage, made on the training device.

    Each photo is also used as a plain crop, as a copy without fine texture, and as a small copy.

    Args:
        photos: a folder of good photos; scikit-image's samples if null.
        samples: how many of each kind to make from each whole photo. Other kinds keep their default.
        max_side: photos are reduced so that their shorter side is no longer.
        cache: the folder for extracted features.
        validation_share: of the photos.
        batch_size: for the fault detectors.
        seed: for the samples and the split.
    """

    def __init__(
        self,
        photos: str | None = None,
        samples: dict[str, int] | None = None,
        max_side: int = 576,
        cache: str = "runs/cache",
        validation_share: float = 0.1,
        batch_size: int = 512,
        seed: int = 0,
    ) -> None:
        from enhtorch.distortions.simulation.kinds import (
            KINDS,  # It needs kornia, which the other heads do not.
        )

        super().__init__("biqme-plus", "aligned", cache, validation_share, batch_size, seed)
        whole = dict.fromkeys(KINDS, 1) | dict.fromkeys(_TWICE.split(), 2)
        whole |= {"fusion": 3, "night_stretched": 0, "light_haze": 0, "speckles": 0} | (samples or {})
        check_sources(photos, whole, KINDS, max_side)
        self.photos, self.max_side = photos, max_side
        self.samples = {"whole": whole | {"original": 1}, "crop": dict.fromkeys(_CROPS.split(), 1)}
        self.samples["smooth"] = dict.fromkeys(_SMOOTH.split(), 1) | {"shot_noise": 2}
        self.samples["small"] = dict.fromkeys(_SMALL.split(), 1) | {"speckles": 2}

    def _collect(self, device: torch.device, workers: int) -> Samples:
        """Collect the samples. The labels are `targets`, the view's number, and 1 for an untouched photo."""
        from enhtorch.training.plus.samples import VIEWS, SimulatedRecipe

        recipe = SimulatedRecipe(self.features, self.samples, self.seed, self.max_side)
        made = recipe.labelled(
            measure_photos(recipe, self.photos, self.cache, device, workers, self.is_first)
        )
        numbers = (made.views[:, None] == np.array(list(VIEWS))).argmax(1)
        labels = np.column_stack([made.labels, numbers, (made.kinds == "original") & (made.views == "whole")])
        self.record = {"data": "simulated", "samples_per_photo": self.samples, "max_side": self.max_side}
        return Samples(
            *(
                torch.from_numpy(column).float()
                for column in (made.features, labels, made.weights, made.photos)
            )
        )

    def train_dataloader(self) -> DataLoader[Any]:
        rows: Any = range(len(self.train.labels))
        return DataLoader(rows, self.batch_size, shuffle=True, collate_fn=self._rows)

    def _rows(self, rows: list[int]) -> list[Tensor]:
        index = torch.tensor(rows)
        return [values[index] for values in self.train]
