"""The data module of BIQMEPlus."""

from collections.abc import Iterator

import numpy as np

from enhtorch.io.images.photo import Array
from enhtorch.training.data import FeatureData, Samples
from enhtorch.training.photos import Sources, photos_in
from enhtorch.training.settings import check_counts, check_settings
from enhtorch.training.store.rows import stacked_on_disk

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
    """Source photos under simulated capture, enhancers and damage.

    Each photo is also used as a plain crop, as a copy without fine texture, and as a small copy.

    Args:
        photos: good photos, as `score` takes them; scikit-image's samples if null.
        samples: how many of each kind to make from each whole photo. Other kinds keep their default.
        max_side: the greatest length of a photo's shorter side. Larger photos are reduced.
        cache: the folder for extracted features.
        validation_share: the share of the photos that is held out.
        batch_size: the batch size of the fault detectors.
        seed: it decides the samples and the split.
    """

    def __init__(
        self,
        photos: Sources | None = None,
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
        check_counts(whole, KINDS)
        check_settings(max_side=max_side)
        self.paths, self.max_side = photos_in(photos), max_side
        self.samples = {"whole": whole | {"original": 1}, "crop": dict.fromkeys(_CROPS.split(), 1)}
        self.samples["smooth"] = dict.fromkeys(_SMOOTH.split(), 1) | {"shot_noise": 2}
        self.samples["small"] = dict.fromkeys(_SMALL.split(), 1) | {"speckles": 2}

    def _collect(self) -> Samples:
        """Collect the samples. The labels are `targets`, the view's number, and 1 for an untouched photo."""
        from enhtorch.training.plus.samples import VIEWS, SimulatedRecipe, labelled

        recipe = SimulatedRecipe(self.features, self.samples, self.seed, self.max_side)
        photos = self.extractor.photos(recipe, self.paths)

        def columns() -> Iterator[tuple[Array, ...]]:
            for made in labelled(photos):
                views = (made.views[:, None] == np.array(list(VIEWS))).argmax(1)
                is_source = (made.kinds == "original") & (made.views == "whole")
                yield (
                    np.column_stack([made.labels, views, is_source]).astype(np.float32),
                    made.weights,
                    made.photos,
                )

        self.record = {"data": "simulated", "samples_per_photo": self.samples, "max_side": self.max_side}
        features = photos.rows.with_columns(slice(len(self.names)))
        return Samples(features, *stacked_on_disk(self.cache, len(features), columns()))
