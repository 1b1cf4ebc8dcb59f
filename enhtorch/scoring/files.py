"""From image files to rows of results, in the order given."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.base import Feature
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.images.reading import pixel_count, read_image
from enhtorch.io.tables.results import Row
from enhtorch.metrics.base import Metric
from enhtorch.metrics.learned import LearnedMetric
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.scoring.batches import (
    Batch,
    copied_ahead,
    default_batch_pixels,
    group_by_size,
    runs_of,
    within_memory,
)
from enhtorch.scoring.workers import ordered_map


class Job(NamedTuple):
    """`reference` is a path or a signature. A job with an `error` only gets its row."""

    path: str
    reference: str | list[float] | None = None
    error: str | None = None


def measure(metric: Metric | Feature, batch: Batch, with_features: bool = False) -> Tensor:
    """(N, 1) scores, followed by the features on request. A feature module gives its features alone."""
    if isinstance(metric, Feature):
        return metric(batch.images)
    if with_features:
        assert isinstance(metric, LearnedMetric)
        features = metric.features(batch.images)
        return torch.cat([metric.regress(features)[:, None], features], 1)
    if batch.references is None:
        return metric(batch.images)[:, None]
    if batch.references.ndim == 2:
        return metric(batch.images, signature=batch.references)[:, None]
    return metric(batch.images, batch.references)[:, None]


@dataclass
class FileScorer:
    """On the CPU each worker decodes and scores, which scales better than threads within an image.
    For a GPU or a compiled model, the workers only decode."""

    metric: Metric | Feature
    device: torch.device
    with_features: bool = False
    as_stored: bool = False
    max_pixels: int = DEFAULT_MAX_PIXELS
    batch_pixels: int | None = None
    workers: int = 0
    compiled: bool = False

    @property
    def value_columns(self) -> tuple[str, ...]:
        if isinstance(self.metric, Feature):
            return self.metric.names
        return ("score", *(self.metric.feature_names if self.with_features else ()))  # type: ignore[misc]

    def runs(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        budget = self.batch_pixels or default_batch_pixels(self.device)
        return runs_of(jobs, lambda job: pixel_count(job.path) or budget // 4, budget)

    def rows(self, jobs: Iterable[Job]) -> Iterator[Row]:
        for rows in self.score_runs(self.runs(jobs)):
            yield from rows

    def score_runs(self, runs: Iterable[list[Job]]) -> Iterator[list[Row]]:
        if self.device.type == "cpu" and not self.compiled:
            return ordered_map(self._load_and_score, runs, self.workers)
        loaded = ordered_map(self._load, runs, self.workers, pin=self.device.type == "cuda")
        return (self._score(*run) for run in copied_ahead(loaded, self.device))

    def _load_and_score(self, run: list[Job]) -> list[Row]:
        return self._score(*self._load(run))

    def _load(self, run: list[Job]) -> tuple[list[Row], list[Batch]]:
        rows: list[Row] = [{"path": job.path, "error": job.error} for job in run]
        entries, references = [], {}  # type: ignore[var-annotated]
        for place, job in enumerate(run):
            if job.error is None:
                try:
                    entries.append((place, *self._read_pair(job, references)))
                except InputError as error:
                    rows[place]["error"] = error.cause if isinstance(error, FileError) else str(error)
        return rows, group_by_size(entries)

    def _read(self, path: str) -> Tensor:
        return read_image(path, dtype=torch.uint8, as_stored=self.as_stored, max_pixels=self.max_pixels)

    def _read_pair(self, job: Job, known: dict[str, Tensor]) -> tuple[Tensor, Tensor | None]:
        image = self._read(job.path)
        check_images(image[None])
        if not isinstance(job.reference, str):
            return image, None if job.reference is None else torch.tensor(
                job.reference, dtype=torch.float32, device="cpu"
            )
        try:
            reference = known[job.reference] if job.reference in known else self._read(job.reference)
        except FileError as error:
            raise InputError(f"its reference {error}") from error
        known[job.reference] = reference
        check_pair(image[None], reference[None], "reference")
        return image, reference

    @torch.no_grad()
    def _score(self, rows: list[Row], batches: list[Batch]) -> list[Row]:
        for batch in batches:
            for place, values in within_memory(self._measure, batch):
                if values is None:
                    rows[place]["error"] = f"does not fit in the memory of {self.device}"
                else:
                    rows[place].update(zip(self.value_columns, values))
        return rows

    def _measure(self, batch: Batch) -> Tensor:
        batch = batch.to(self.device)
        if not self.compiled:
            return measure(self.metric, batch, self.with_features)
        # Each shape is compiled anew, so the CPU, which gains nothing from batches, takes single images.
        parts = [batch] if self.device.type != "cpu" else _singles(batch)
        compiled = torch.compile(measure, dynamic=False)
        metric = self.metric.to(self.device)
        return torch.cat([compiled(metric, part._replace(places=[]), self.with_features) for part in parts])


def _singles(batch: Batch) -> list[Batch]:
    return (
        [batch]
        if len(batch.places) == 1
        else [single for half in batch.halves() for single in _singles(half)]
    )
