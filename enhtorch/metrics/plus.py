"""BIQMEPlus, this project's blind score for the output of enhancers, and what BIQMEDeep shares with it."""

import copy
from collections.abc import Callable, Collection
from typing import Self, cast

from torch import Tensor

from enhtorch.heads.base import ExplainingHead
from enhtorch.heads.plus import FAULTS
from enhtorch.metrics.base import Group
from enhtorch.metrics.learned import LearnedMetric


class ExplainingMetric(LearnedMetric):
    """A learned score in 0..1 whose head also detects faults."""

    _head_type = ExplainingHead

    def explain(self, image: Tensor) -> dict[str, Tensor]:
        """Return the severity of each fault: (N,) in 0..1. From 0.5 up, a person would name it.

        The faults are dark, bright, flat, harsh, noise, blur, halos, haze, cast, oversaturated and blocks.
        """
        return dict(zip(FAULTS, self.faults(self.features(image)).unbind(1)))

    def faults(self, features: Tensor) -> Tensor:
        """Return the (N, 11) severities, from features that were computed before."""
        head = cast(ExplainingHead, self._head_on(features.device))
        return head.detect(features.float()).sigmoid()[:, : len(FAULTS)]

    def logits(self, image: Tensor) -> Tensor:
        """Return the (N,) scores before their sigmoid. This gradient does not vanish on a very poor image."""
        return cast(ExplainingHead, self._head_on(image.device)).logits(self.features(image))

    def scores_as_logits(self, image: Tensor) -> Tensor:
        return super().scores_as_logits(image) if self._overrides_forward() else self.logits(image)

    def objective(self, start: Tensor) -> Callable[[Tensor], Tensor]:
        return super().objective(start) if self._overrides_forward() else self.logits

    def ignoring_bars(self, ignore: bool) -> Self:
        twin = copy.copy(self)
        twin.ignore_bars = ignore
        return twin

    def column_names(self, label: str) -> dict[Group, tuple[str, ...]]:
        return super().column_names(label) | {"faults": FAULTS}

    def columns_of_features(self, groups: Collection[Group], features: Tensor) -> dict[Group, Tensor]:
        values = super().columns_of_features(groups, features)
        if "faults" in groups:
            values |= {"faults": self.faults(features), "verdict": values["scores"]}
        return values


class BIQMEPlus(ExplainingMetric):
    """A blind score in 0..1 that sees noise, halos, haze and casts, and names them. Higher is better.

    It maps (N, C, H, W) images to (N,) scores. Most good photos have 0.7 to 0.95, a plain fault usually
    takes one below 0.5, and garbage is near 0. The method is ours: BIQME's features and six further
    families, at a short side of 320 pixels, and `sigmoid(1.4 + 2.4 (merit - cost of the faults))`.

    Args:
        weights: a file from `configs/plus.yaml`, or None for the shipped model.
        validate: check that float images lie in [0, 1], which waits for the device.
        short_side: first resize each image to this. The score hardly needs it.
        ignore_bars: judge the picture inside [flat bars][enhtorch.find_picture]. It waits for the device.

    Examples:
        >>> photo, plus = enhtorch.read_image("photo.jpg")[None], enhtorch.BIQMEPlus()
        >>> bool(plus(photo) > plus(photo / 4))
        True
        >>> [fault for fault, value in plus.explain(photo / 4).items() if value >= 0.5]
        ['dark']
    """

    _feature_set = "biqme-plus"
