"""All that one run computes for each image, as columns."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast, get_args

import torch
from torch import Tensor, nn

from enhtorch.io.tables.documents import Row
from enhtorch.metrics.base import Group, Metric, Needs
from enhtorch.metrics.registry import build_metric
from enhtorch.scoring.summary import verdict


def explainer_among(metrics: Mapping[str, Metric], keep_bars: bool) -> Metric:
    """Return the first of the metrics that names faults, or else a BIQMEPlus."""
    explaining = (metric for label, metric in metrics.items() if "faults" in metric.column_names(label))
    return next(explaining, None) or build_metric("biqme-plus", keep_bars=keep_bars)


class Measures(nn.Module):
    """Computes the scores, then the faults if there is an `explainer`, and then the features on request.

    Args:
        metrics: the metrics by the names of their columns.
        explainer: the metric that names the faults. If it is one of `metrics`, it does its work once.
    """

    def __init__(
        self, metrics: Mapping[str, Metric], explainer: Metric | None = None, with_features: bool = False
    ) -> None:
        super().__init__()
        self.metrics, self.explainer = dict(metrics), explainer
        wanted: list[Group] = ["scores", "features"] if with_features else ["scores"]
        self.parts: Any = nn.ModuleList(metrics.values())
        self.groups = [set(wanted) for _ in metrics]
        if explainer is not None:
            if explainer not in self.parts:
                self.parts.append(explainer)
                self.groups.append(set())
            self.groups[list(self.parts).index(explainer)] |= {"faults", "verdict"}
        names = {label: metric.column_names(label) for label, metric in metrics.items()}
        self.scores = tuple(column for columns in names.values() for column in columns["scores"])
        self.faults = () if explainer is None else explainer.column_names("")["faults"]
        features = [
            f"{label}.{name}" if len(metrics) > 1 else f"feature.{name}" if name in self.faults else name
            for label, columns in names.items()
            for name in columns.get("features", ()) * with_features
        ]
        self.columns = (*self.scores, *self.faults, *features)
        self.least_pixels: int = max(cast(Metric, part).least_pixels for part in self.parts)
        self.needs: set[Needs] = {metric.needs for metric in metrics.values()} - {"nothing"}

    @property
    def ignores_bars(self) -> bool:
        return any(metric.ignore_bars for metric in self.parts)

    def takes_any_size(self, role: str) -> bool:
        """Say whether every metric that reads the "reference" or the "source" resizes it."""
        readers = {"source"} if role == "source" else self.needs - {"source"} or {"source"}
        return all(metric.resizes_source for metric in self.metrics.values() if metric.needs in readers)

    @property
    def table_columns(self) -> list[str]:
        """Return the columns of a row, after its path."""
        verdict = ["verdict"] * (self.explainer is not None)
        return [*self.scores, *verdict, "error", *self.columns[len(self.scores) :]]

    def row(self, values: Sequence[float]) -> Row:
        """Name one image's values. A table cannot hold a score that is not finite."""
        row: Row = dict(zip(self.columns, values))
        for label, metric in self.metrics.items():
            if not math.isfinite(row.get(label, 0)):
                return {"error": f"{metric.title()} gave {row[label]}"}
        return row | {"verdict": verdict(row, values[-1])} if self.faults else row

    def forward(
        self, images: Tensor, references: Tensor | None = None, sources: Tensor | None = None
    ) -> Tensor:
        """Return the columns, and after them the explainer's score. `references` may hold signatures."""
        return self.with_maps(images, references, sources, wanted=False)[0]

    def with_maps(
        self, images: Tensor, references: Tensor | None, sources: Tensor | None, wanted: bool = True
    ) -> tuple[Tensor, list[Tensor]]:
        """Return the same, and the (N, 1, H, W) maps of the metrics that have them."""
        found: dict[Group, list[Tensor]] = {group: [] for group in get_args(Group)}
        for metric, groups in zip(self.parts, self.groups):
            groups = groups | {"map"} if wanted else groups
            for group, values in metric.column_values(groups, images, references, sources).items():
                found[group] += [values] * (group in groups)
        maps = found.pop("map")
        return torch.cat([values for group in found.values() for values in group], 1), maps
