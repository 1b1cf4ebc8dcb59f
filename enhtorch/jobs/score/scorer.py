"""Scoring inside the engines that curators use, such as Hugging Face's `datasets` and Ray Data."""

import functools
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from enhtorch.errors import InputError
from enhtorch.io.tables.documents import TEXT_COLUMNS
from enhtorch.jobs.score.collections import job_of
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.measures import Measures, explainer_among
from enhtorch.metrics.registry import build_metrics
from enhtorch.runtime.devices import pick_device


class Scorer:
    """Maps a batch, a dict of columns, to that batch with the columns of `enhtorch score` added.

    A broken image gets an `error`, and NaN for its numbers. The others get an empty `error`, so that
    a column has one type in every batch. Each process loads the models once, at its first batch.

    Args:
        metrics: a blind metric or its name, or a list of them. One metric's column is called `score`.
        column: holds encoded bytes, Hugging Face's `{"bytes", "path"}`, paths or PIL images, of any sizes.
        explain: adds the faults and a `verdict`.
        prefix: starts the name of each added column, for a batch that has such names already.
        keep_bars: takes flat bars around a picture for a part of it.
        device: where to compute; a GPU if None and the process that scores has one.

    Examples:
        >>> scorer = enhtorch.Scorer(["biqme", "biqme-plus"])
        >>> batch = scorer({"id": [7, 8], "image": [open("photo.jpg", "rb").read(), b"<html>"]})
        >>> list(batch), batch["error"]
        (['id', 'image', 'biqme', 'biqme-plus', 'error'], ['', 'is not an image in a format that is read'])
    """

    def __init__(
        self,
        metrics: Any = "biqme",
        column: str = "image",
        explain: bool = False,
        *,
        prefix: str = "",
        keep_bars: bool = False,
        device: str | torch.device | None = None,
    ) -> None:
        if not isinstance(metrics, Mapping):
            metrics = (
                (metrics,)
                if isinstance(metrics, str) or not isinstance(metrics, Iterable)
                else tuple(metrics)
            )
        if not metrics:
            raise InputError("metrics is empty; name at least one, such as 'biqme-plus'")
        self._column, self._prefix = column, prefix
        self._settings = (metrics, explain, keep_bars, device)
        self._loaded: tuple[int, FileScorer] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Leave the models out, so that a copy is small and `datasets` finds its cache again."""
        return vars(self) | {"_loaded": None}

    def __call__(self, batch: Mapping[str, Any]) -> Any:
        """Return a new batch. The one given is not changed."""
        cells = self._cells(batch)
        scorer = self._scorer()
        columns = scorer.measures.table_columns
        if taken := [name for name in columns if self._prefix + name in batch]:
            raise InputError(
                f"the batch has a column {self._prefix + taken[0]!r} already; give Scorer a prefix="
            )
        rows = list(scorer.rows(self._job(cell) for cell in cells))
        added = {self._prefix + name: [_filled(name, row.get(name)) for row in rows] for name in columns}
        # The batch of `datasets` stays lazy under |, so it never decodes its images to encode them again.
        joinable: Any = batch if hasattr(batch, "__or__") else dict(batch)
        return joinable | added

    def _scorer(self) -> FileScorer:
        """Return this process's scorer. A forked process loads its own, as it cannot share a GPU context."""
        if self._loaded is None or self._loaded[0] != os.getpid():
            metrics = self._settings[0]
            are_names = isinstance(metrics, tuple) and all(isinstance(one, str) for one in metrics)
            scorer = _load_once(os.getpid(), *self._settings) if are_names else _load(*self._settings)
            self._loaded = os.getpid(), scorer
        return self._loaded[1]

    def _cells(self, batch: Any) -> Any:
        if not isinstance(batch, Mapping):
            raise InputError(f"a batch must be a dict of columns, not a {type(batch).__name__}")
        if self._column not in batch:
            raise InputError(
                f"the batch has no column {self._column!r}; choose one of {list(batch)} with column="
            )
        # `datasets` would decode the whole column at once, and fail at its first broken image.
        if self._column in getattr(batch, "keys_to_format", ()):
            cells = batch.pa_table.column(self._column).to_pylist()  # type: ignore[attr-defined]
            cells = cells[0] if type(batch).__name__ == "LazyRow" else cells
        else:
            cells = batch[self._column]
        if isinstance(cells, str | bytes | Mapping) or not isinstance(cells, Iterable):
            raise InputError(f"the column {self._column!r} holds one image, not a batch; use batched=True")
        return cells

    def _job(self, cell: Any) -> Job:
        if isinstance(cell, Mapping) and "bytes" in cell:
            cell = cell["bytes"] or cell.get("path")
        if cell is None:
            return Job(self._column, error="holds no image: it is null")
        return job_of(cell, self._column)


def _filled(column: str, value: Any) -> Any:
    if value is None:
        return "" if column in TEXT_COLUMNS else math.nan
    return value


def _load(given: Any, explain: bool, keep_bars: bool, device: str | torch.device | None) -> FileScorer:
    metrics = build_metrics(given, keep_bars=keep_bars)
    for name, metric in metrics.items():
        if metric.needs != "nothing":
            raise InputError(f"{name} needs a second image, and Scorer takes blind metrics only")
    if len(metrics) == 1 and not isinstance(given, Mapping):
        metrics = dict(zip(["score"], metrics.values()))
    measures = Measures(metrics, explainer_among(metrics, keep_bars) if explain else None)
    return FileScorer(measures, pick_device(device))


@functools.cache
def _load_once(process: int, *settings: Any) -> FileScorer:
    """Load the models once in each process, since an engine may unpickle a Scorer for every task."""
    return _load(*settings)
