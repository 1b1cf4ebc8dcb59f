"""From input images to records, by the path that `score` uses: workers make views, and those are batched."""

import functools
import hashlib
import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.features.base import View
from enhtorch.io import urls
from enhtorch.io.atomic import read_whole
from enhtorch.io.images.opening import Named
from enhtorch.io.images.photo import Array
from enhtorch.io.images.reading import read_photo
from enhtorch.jobs.score.views import Framing, measured_by_shape, views_of
from enhtorch.ops.checks import check_images
from enhtorch.runtime.batches import runs_of
from enhtorch.runtime.devices import default_batch_pixels, few_fft_plans
from enhtorch.runtime.memory import return_freed_memory
from enhtorch.runtime.workers import ordered_map
from enhtorch.training.inputs import Input
from enhtorch.training.recipes import Recipe
from enhtorch.training.store.index import Store
from enhtorch.training.store.shards import Record, photo_id

_RUN_SAMPLES = 16  # A worker gets photos for about this many samples at a time.
_WINDOW_BYTES = 2**28  # For a GPU, the views of several runs are batched together, up to this size.


class _Loaded(NamedTuple):
    """A record that lacks only its rows.

    Attributes:
        known: the rows that were stored earlier, by name.
        new: the views and the facts of each other sample, by name.
    """

    record: Record
    known: dict[str, Array]
    new: dict[str, tuple[list[Tensor], Array]]


@dataclass
class Measurer:
    """It measures samples. On the CPU each worker measures, and with a GPU this process does."""

    recipe: Recipe
    store: Store
    device: torch.device

    def records(self, inputs: Iterable[Input], workers: int) -> Iterator[Record]:
        runs = runs_of(inputs, lambda _: self.recipe.count, _RUN_SAMPLES)
        if (first := next(runs, None)) is None:
            return
        runs = itertools.chain([first], runs)
        if self.device.type == "cpu":
            yield from itertools.chain.from_iterable(ordered_map(self._load_and_measure, runs, workers))
            return
        loaded = itertools.chain.from_iterable(ordered_map(self._load, runs, workers))
        for window in runs_of(loaded, _size_in_bytes, _WINDOW_BYTES):
            yield from self._measure(window)

    @functools.cached_property
    def _views(self) -> tuple[View, ...]:
        if (features := self.recipe.features) is None:
            return ()
        return features.views_of_photo() or (View("whole", torch.clone, features),)

    def _load_and_measure(self, run: list[Input]) -> list[Record]:
        return self._measure(self._load(run))

    def _load(self, run: list[Input]) -> list[_Loaded]:
        return_freed_memory()
        loaded = []
        for key, archive, job in run:
            record = Record(key, archive, job.path)
            try:
                if job.error is not None:
                    raise InputError(job.error)
                loaded.append(
                    self._loaded(record, read_whole(job.path) if job.content is None else job.content)
                )
            except InputError as error:
                cause = error.cause if isinstance(error, FileError) else str(error)
                loaded.append(_Loaded(record._replace(error=cause), {}, {}))
        return loaded

    @torch.no_grad()
    def _loaded(self, record: Record, content: bytes) -> _Loaded:
        digest = hashlib.sha256(content).hexdigest()[:32]
        record = record._replace(path=_absolute(record.path))
        if self.store.with_rows(photo_id(digest)) >= 0:  # The photo was moved, or is a copy.
            return _Loaded(record._replace(digest=digest), {}, {})
        record = record._replace(digest=digest, names=self.recipe.names(digest))
        known, new = self.store.earlier_rows(digest), {}
        if missing := [name for name in dict.fromkeys(record.names) if name not in known]:
            photo = read_photo(Named(record.path, content), whole=False).visible_bytes()
            check_images(photo[None])
            for name, (image, facts) in zip(
                missing, self.recipe.samples(photo, digest, missing), strict=True
            ):
                new[name] = [*views_of(image, {Framing(): self._views}).values()], facts.numpy()
            if (pixels := self.recipe.pixels(photo)) is not None:
                record = record._replace(pixels=pixels.reshape(1, -1).numpy())
        return _Loaded(record, known, new)

    @torch.no_grad()
    def _measure(self, window: list[_Loaded]) -> list[Record]:
        samples = [views for photo in window for views, _ in photo.new.values()]
        features = iter(self._features(samples))
        records = []
        for record, known, new in window:
            rows = known | {name: np.hstack([next(features), facts]) for name, (_, facts) in new.items()}
            stacked = np.stack([rows[name] for name in record.names]) if record.names else record.rows
            records.append(record._replace(rows=stacked.astype(np.float32, copy=False)))
        return records

    def _features(self, samples: list[list[Tensor]]) -> Array:
        columns, budget = [torch.empty(len(samples), 0)], default_batch_pixels(self.device)
        with few_fft_plans(self.device):
            for view, views in zip(self._views, zip(*samples)):
                results = measured_by_shape(view.measure, views, self.device, budget)
                rows = [row for row in results if isinstance(row, Tensor)]
                if len(rows) < len(results):
                    raise InputError(f"a single sample does not fit in the memory of {self.device}")
                columns.append(torch.stack(rows).cpu())
        return torch.cat(columns, 1).numpy()


def _size_in_bytes(photo: _Loaded) -> int:
    return sum(view.nbytes for views, _ in photo.new.values() for view in views)


def _absolute(path: str) -> str:
    """Return a path that opens the image from any folder. A member's name stays as it is."""
    return path if urls.is_url(path) else os.path.join(os.getcwd(), path)  # noqa: PTH109, PTH118
