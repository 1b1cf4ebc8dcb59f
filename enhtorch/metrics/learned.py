"""Blind metrics: a feature set and a trained head."""

import os
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.backbone import Backbone, TunedBlocks, default_backbone
from enhtorch.features.base import View
from enhtorch.features.sets import feature_set
from enhtorch.heads.base import Head
from enhtorch.heads.weights import Weights
from enhtorch.metrics.base import BlindMetric, Group
from enhtorch.ops.bars import inside_bars
from enhtorch.ops.checks import MIN_SIDE, check_images
from enhtorch.ops.constants import KeepsCopies
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_levels

_CPU = torch.device("cpu")


class LearnedMetric(BlindMetric, KeepsCopies):
    """The metric that a weights file describes, whatever its features: (N, C, H, W) images to (N,) scores.

    The score is `head(features(image))`. The head is frozen and is not a submodule. So it stays out of a
    state_dict, an optimiser and DDP's broadcasts, and `.half()` on a parent model cannot round it.

    Args:
        weights: a weights file, or the name of a shipped model.
        validate: check that float images lie in [0, 1], which waits for the device.
        short_side: first resize each image so that its shorter side has this many pixels.
        ignore_bars: judge the picture inside [flat bars][enhtorch.find_picture]. It waits for the device.

    Examples:
        >>> enhtorch.LearnedMetric("li2016").features(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 42])
    """

    _feature_set: ClassVar[str | None] = None
    _head_type: ClassVar[type[Head]] = Head
    _backbone: Backbone | None = None

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
        *,
        short_side: int | None = None,
        ignore_bars: bool = False,
    ) -> None:
        super().__init__(validate=validate)
        if short_side is not None and short_side < MIN_SIDE:
            raise InputError(f"short_side must be at least {MIN_SIDE}, not {short_side}")
        source = (self._feature_set or "biqme") if weights is None else weights
        loaded = Weights.load(source)
        if self._feature_set not in (None, loaded.features):
            raise FileError(
                source,
                f"holds a head for the features of {loaded.features}, and {type(self).__name__} needs "
                f"{self._feature_set}; enhtorch.LearnedMetric takes any weights",
            )
        if not isinstance(loaded.head, self._head_type):
            raise FileError(
                source, "holds a head without fault detectors; enhtorch.LearnedMetric takes any weights"
            )
        self.short_side, self.ignore_bars = short_side, ignore_bars
        self.checksum = loaded.checksum
        self.model = f"{Path(source).stem} ({loaded.head.kind} head, {self.checksum[:12]})"
        backbone = self._backbone
        if loaded.backbone:
            backbone = (backbone or default_backbone())._replace(tuned=TunedBlocks(loaded.backbone))
        self._extract = feature_set(loaded.features, loaded.wavelet, validate=False, backbone=backbone)
        self._extract.load_on(_CPU)  # A failed download is told at once, and forked workers share this copy.
        self._heads = {_CPU: loaded.head.requires_grad_(False)}

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self._extract.names

    def features(self, image: Tensor) -> Tensor:
        """Return the (N, len(feature_names)) features, in the paper's order."""
        check_images(image, values=self.validate)
        return inside_bars(self._features, image) if self.ignore_bars else self._features(image)

    def _features(self, image: Tensor) -> Tensor:
        if self.short_side is not None:
            image = rescale(to_levels(image).div_(255), self.short_side / min(image.shape[2:]))
        return self._extract(image)

    def regress(self, features: Tensor) -> Tensor:
        """Return the scores of features that were computed before."""
        return self._head_on(features.device)(features.float())

    def forward(self, image: Tensor) -> Tensor:
        return self.regress(self.features(image))

    def title(self) -> str:
        return self.model

    def fingerprint(self) -> str:
        return self.checksum + f" as {type(self).__name__}" * self._overrides_forward()

    def extra_repr(self) -> str:
        return self.model

    def column_names(self, label: str) -> dict[Group, tuple[str, ...]]:
        return {"scores": (label,), "features": self.feature_names}

    def column_values(
        self, groups: Collection[Group], image: Tensor, reference: Tensor | None, source: Tensor | None
    ) -> dict[Group, Tensor]:
        if set(groups) == {"scores"}:
            return super().column_values(groups, image, reference, source)
        values = self.columns_of_features(groups, self.features(image))
        return values | {"scores": self(image)[:, None]} if self._overrides_forward() else values

    def columns_of_features(self, groups: Collection[Group], features: Tensor) -> dict[Group, Tensor]:
        """Return a score table's columns, by group, from features that were computed before."""
        return {"scores": self.regress(features)[:, None], "features": features}

    def views_of_photo(self) -> tuple[View, ...]:
        """Return the small copies that the features read, or none if a subclass or hook needs the photo."""
        methods = (getattr(self, name) for name in ("forward", "features", "_features", "column_values"))
        is_ours = all(getattr(method, "__module__", None) == __name__ for method in methods)
        has_hooks = vars(self)["_forward_hooks"] or vars(self)["_forward_pre_hooks"]
        return self._extract.views_of_photo() if is_ours and not has_hooks else ()

    def _overrides_forward(self) -> bool:
        return type(self).forward is not LearnedMetric.forward

    def _head_on(self, device: torch.device) -> Head:
        return self._copy_on(device, "_heads")

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # `.to(device)` copies the head and any backbone now, and not in a forward pass.
        device = fn(torch.empty(0, device="cpu")).device
        self._head_on(device)
        self._extract.load_on(device)
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_heads": {_CPU: self._heads[_CPU]}}


class BIQME(LearnedMetric):
    """The blind image quality measure of enhanced images: (N, C, H, W) to (N,). Higher is better.

    A regression (equation 14) on the 17 features of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).
    `weights=None` is our kernel model, and "biqme-mlp" our MLP. The other arguments are those of
    [`LearnedMetric`][enhtorch.LearnedMetric]. It judges tone curves; for the output of real enhancers,
    use [`BIQMEDeep`][enhtorch.BIQMEDeep].

    Examples:
        >>> photo = enhtorch.read_image("photo.jpg")[None]
        >>> bool(enhtorch.BIQME()(photo) > enhtorch.BIQME()(photo / 4))
        True
    """

    _feature_set = "biqme"


class Li2016(LearnedMetric):
    """The blind measure of enhanced images of Li et al., 2016: (N, C, H, W) to (N,). Higher is better.

    A regression on 42 features: 5 non-structural ones, BIBLE's sharpness and BRISQUE's 36. The shipped
    head was trained like BIQME's, without the paper's human ratings, so it is not their model.

    Examples:
        >>> enhtorch.Li2016()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """

    _feature_set = "li2016"
