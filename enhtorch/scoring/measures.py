"""All that one run computes for each image, as columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from enhtorch.features.base import Feature
from enhtorch.heads.plus import FAULTS
from enhtorch.io.tables.documents import Row
from enhtorch.metrics.base import Metric
from enhtorch.metrics.custom import CustomMetric
from enhtorch.metrics.learned import LearnedMetric
from enhtorch.metrics.plus import ExplainingMetric
from enhtorch.scoring.summary import verdict


class Measures(nn.Module):
    """The scores, then the faults if there is an `explainer`, and then the features on request.

    Args:
        metrics: by the names of their columns. A feature module has a column for each feature instead.
        explainer: one of the metrics, which then does its work once, or another.
    """

    def __init__(
        self,
        metrics: Mapping[str, Metric | Feature],
        explainer: ExplainingMetric | None = None,
        with_features: bool = False,
    ) -> None:
        super().__init__()
        self.metrics: dict[str, Any] = dict(metrics)
        self.explainer, self.with_features = explainer, with_features
        self.parts = nn.ModuleList(filter(None, [*metrics.values(), explainer]))
        self.scores = tuple(
            column
            for name, m in metrics.items()
            for column in (m.names if isinstance(m, Feature) else (name,))
        )
        features = [
            f"{name}.{feature}" if len(metrics) > 1 else feature
            for name, metric in metrics.items()
            if with_features and isinstance(metric, LearnedMetric)
            for feature in metric.feature_names
        ]
        # "dark" is a fault and a feature.
        faults = () if explainer is None else FAULTS
        self.columns = (*self.scores, *faults, *(f"feature.{n}" if n in faults else n for n in features))
        self.least_pixels = max(
            getattr(metric, "least_pixels", 0) for metric in (*metrics.values(), explainer)
        )

    @property
    def needs(self) -> set[Any]:
        """What the metrics need beside the image."""
        return {metric.needs for metric in self.metrics.values() if isinstance(metric, Metric)} - {"nothing"}

    def row(self, values: Sequence[float]) -> Row:
        """One image's values by their columns. A table cannot hold a score that is not finite."""
        row: Row = dict(zip(self.columns, values))
        for name, metric in self.metrics.items():
            if isinstance(metric, CustomMetric) and not math.isfinite(row[name]):
                return {"error": f"{metric.model} gave {row[name]}"}
        return row if self.explainer is None else row | {"verdict": verdict(row, values[-1])}

    def forward(
        self, images: Tensor, references: Tensor | None = None, sources: Tensor | None = None
    ) -> Tensor:
        """The columns, and then any explainer's own score.

        `references` holds images or signatures, and stands in for missing `sources`.
        """
        scores, features, explained = [], [], None
        for metric in self.metrics.values():
            if isinstance(metric, LearnedMetric):
                values = metric.features(images)
                scores.append(metric.regress(values)[:, None])
                features += [values] * self.with_features
                explained = values if metric is self.explainer else explained
            elif isinstance(metric, Feature):
                scores.append(metric(images))
            elif metric.needs == "nothing":
                scores.append(metric(images)[:, None])
            elif metric.needs == "source" and sources is not None:
                scores.append(metric(images, sources)[:, None])
            elif references is not None and references.ndim == 2:
                scores.append(metric(images, signature=references)[:, None])
            else:
                scores.append(metric(images, references)[:, None])
        if self.explainer is None:
            return torch.cat([*scores, *features], 1)
        explained = self.explainer.features(images) if explained is None else explained
        faults, own = self.explainer.faults(explained), self.explainer.regress(explained)[:, None]
        return torch.cat([*scores, faults, *features, own], 1)
