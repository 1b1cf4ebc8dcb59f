"""All that one run computes for each image, as columns."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.features.base import View
from enhtorch.io.tables.documents import Row
from enhtorch.jobs.score.summary import verdict
from enhtorch.jobs.score.views import Framing
from enhtorch.metrics.base import Group, Metric, Needs
from enhtorch.metrics.registry import build_metric

_VERDICT_SCORE = "\0verdict"  # The explainer's score has this key, which no column can have.


def explainer_among(metrics: Mapping[str, Metric], keep_bars: bool) -> Metric:
    """Return the first of the metrics that names faults, or else a BIQMEPlus."""
    explaining = (metric for label, metric in metrics.items() if "faults" in metric.column_names(label))
    return next(explaining, None) or build_metric("biqme-plus", keep_bars=keep_bars)


class Part(NamedTuple):
    """One metric's share of the columns.

    Attributes:
        columns: the names of those that it computes, by group.
        views: all that it reads of a photo. There are none if it reads the whole photo.
    """

    metric: Any
    columns: dict[Group, tuple[str, ...]]
    views: tuple[View, ...]

    @property
    def framing(self) -> Framing:
        return Framing(self.metric.ignore_bars, self.metric.short_side)

    def chosen(self, values: dict[Group, Tensor]) -> list[Tensor]:
        return [values[group] for group in self.columns]


class Measures(nn.Module):
    """Computes the scores, then the faults if there is an `explainer`, and then the features on request.

    Args:
        metrics: the metrics by the names of their columns.
        explainer: the metric that names the faults. If it is one of `metrics`, it does its work once.

    Attributes:
        of_whole: the parts that read whole photos, which `forward` computes.
        of_views: the parts that read only views, which `from_features` computes.
    """

    def __init__(
        self, metrics: Mapping[str, Metric], explainer: Metric | None = None, with_features: bool = False
    ) -> None:
        super().__init__()
        self.metrics, self.explainer = dict(metrics), explainer
        self.faults = () if explainer is None else explainer.column_names("")["faults"]
        wanted = [(metric, self._columns(label, metric, with_features)) for label, metric in metrics.items()]
        if explainer is not None:
            if explainer not in metrics.values():
                wanted.append((explainer, {}))
            own = next(columns for metric, columns in wanted if metric is explainer)
            own |= {"faults": self.faults, "verdict": (_VERDICT_SCORE,)}
        parts = [Part(metric, columns, metric.views_of_photo()) for metric, columns in wanted]
        self.modules_to_move = nn.ModuleList(part.metric for part in parts)
        self.of_whole = [part for part in parts if not part.views]
        self.of_views = [part for part in parts if part.views]
        self.scores = _names(parts, "scores")
        self.columns = (*self.scores, *self.faults, *_names(parts, "features"))
        self.least_pixels: int = max(part.metric.least_pixels for part in parts)
        self.ignores_bars = any(part.metric.ignore_bars for part in parts)
        self.needs: set[Needs] = {metric.needs for metric in metrics.values()} - {"nothing"}
        self.whole_names, self.view_names = _names(self.of_whole), _names(self.of_views)

    def _columns(self, label: str, metric: Metric, with_features: bool) -> dict[Group, tuple[str, ...]]:
        names = metric.column_names(label)
        if not with_features or "features" not in names:
            return {"scores": names["scores"]}
        is_alone = len(self.metrics) == 1
        features = (
            f"{label}.{name}" if not is_alone else f"feature.{name}" if name in self.faults else name
            for name in names["features"]
        )
        return {"scores": names["scores"], "features": tuple(features)}

    def takes_any_size(self, role: str) -> bool:
        """Say whether every metric that reads the "reference" or the "source" resizes it."""
        readers = {"source"} if role == "source" else self.needs - {"source"} or {"source"}
        return all(metric.resizes_source for metric in self.metrics.values() if metric.needs in readers)

    @property
    def table_columns(self) -> list[str]:
        """Return the columns of a row, after its path."""
        verdict = ["verdict"] * (self.explainer is not None)
        return [*self.scores, *verdict, "error", *self.columns[len(self.scores) :]]

    def wanted_views(self) -> dict[Framing, list[View]]:
        wanted: dict[Framing, list[View]] = {}
        for part in self.of_views:
            wanted.setdefault(part.framing, []).extend(part.views)
        return wanted

    def finish(self, row: Row) -> None:
        """Add the verdict to a row that has all its values. One with an error keeps no value."""
        row["error"] = row["error"] or self._fault_of(row)
        if row["error"]:
            for name in (*self.whole_names, *self.view_names):
                row.pop(name, None)
        elif self.faults:
            row["verdict"] = verdict(row, row.pop(_VERDICT_SCORE))

    def _fault_of(self, row: Row) -> str | None:
        """Return the error for a row whose score is not finite, since a table cannot hold such a score."""
        bad = (label for label in self.metrics if not math.isfinite(row.get(label, 0)))
        return next((f"{self.metrics[label].title()} gave {row[label]}" for label in bad), None)

    def forward(
        self,
        images: Tensor,
        references: Tensor | None = None,
        sources: Tensor | None = None,
        take_maps: Callable[[Tensor], None] | None = None,
    ) -> Tensor:
        """Return the values of `whole_names`. `references` may hold signatures.

        `take_maps` is given the (N, 1, H, W) maps of a metric that has them.
        """
        found = []
        for part in self.of_whole:
            groups: list[Group] = [*part.columns, "map"] if take_maps else [*part.columns]
            values = part.metric.column_values(groups, images, references, sources)
            if take_maps and "map" in values:
                take_maps(values["map"])
            found += part.chosen(values)
        return torch.cat(found, 1)

    def from_features(self, features: Iterator[Tensor]) -> Tensor:
        """Return the values of `view_names`, from the (N, K) features of each view of each part in turn."""
        found = []
        for part in self.of_views:
            own = torch.cat([next(features) for _ in part.views], 1)
            found += part.chosen(part.metric.columns_of_features(part.columns, own))
        return torch.cat(found, 1)


def _names(parts: list[Part], only: Group | None = None) -> tuple[str, ...]:
    groups = (names for part in parts for group, names in part.columns.items() if only in (None, group))
    return tuple(name for names in groups for name in names)
