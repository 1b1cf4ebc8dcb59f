"""From image files to rows of results, in the order given."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.images.heat_maps import write_heat_map
from enhtorch.io.images.reading import pixel_count
from enhtorch.io.tables.results import Row
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.loading import MAP, Loaded, Loader
from enhtorch.jobs.score.measures import Measures
from enhtorch.jobs.score.views import Views, measured_by_shape
from enhtorch.runtime.batches import Batch, measured, runs_of
from enhtorch.runtime.devices import default_batch_pixels, few_fft_plans
from enhtorch.runtime.plugins import printing_to_stderr
from enhtorch.runtime.workers import ordered_map

_RUN_PHOTOS = 16  # A worker that only makes views gets this many photos at a time.
_RUN_BYTES = 2**26  # It gets fewer if their files, or their decoded pixels, take more than this.
_WINDOW_RUNS = 16  # The views of this many runs are batched together. That is 256 photos, and 260 MB.


@dataclass
class FileScorer:
    """It scores jobs, which it hands to workers a *run* at a time: a few jobs that follow each other.

    On the CPU each worker decodes and scores, which scales better than threads within an image. For a GPU or
    a compiled model, the workers only load what the metrics read, and this process scores it.

    Attributes:
        describes_inputs: a row also gets its image's width, height and checksum.
        refuses_filling: where bars are ignored, the grey filling of a cut JPEG is an error and not a bar.
    """

    measures: Measures
    device: torch.device
    as_stored: bool = False
    max_pixels: int = DEFAULT_MAX_PIXELS
    batch_pixels: int | None = None
    workers: int = 0
    compiled: bool = False
    describes_inputs: bool = False
    refuses_filling: bool = True

    def __post_init__(self) -> None:
        if self.device.type != "cpu":
            # The models move first, so that the batch is sized by the memory that they leave free.
            self.measures.to(self.device)
        self.budget = self.batch_pixels or default_batch_pixels(self.device)

    @property
    def decodes_only(self) -> bool:
        return self.device.type != "cpu" or self.compiled

    @property
    def _sends_only_views(self) -> bool:
        return self.decodes_only and not self.measures.of_whole

    def runs(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        def size_in_bytes(job: Job) -> int:
            held = len(job.content or b"") if job.image is None else job.image.numel()
            return max(held, _RUN_BYTES // _RUN_PHOTOS)

        def size_in_pixels(job: Job) -> int:
            if job.image is not None:
                return max(job.image[0].numel(), self.measures.least_pixels)
            pixels = None if job.error else pixel_count(job.file)
            return max(pixels or self.budget // 4, self.measures.least_pixels, len(job.content or b"") // 8)

        if self._sends_only_views:
            return runs_of(jobs, size_in_bytes, _RUN_BYTES)
        return runs_of(jobs, size_in_pixels, self.budget)

    def rows(self, jobs: Iterable[Job]) -> Iterator[Row]:
        for rows in self.score_runs(self.runs(jobs)):
            yield from rows

    def score_runs(self, runs: Iterable[list[Job]]) -> Iterator[list[Row]]:
        """Yield each run's rows. It reads a fixed number of runs ahead, so that ranks stay in step."""
        load = Loader(
            self.measures, self.as_stored, self.max_pixels, self.describes_inputs, self.refuses_filling
        )
        if not self.decodes_only:
            yield from ordered_map(functools.partial(self._load_and_score, load), runs, self.workers)
            return
        loaded: Iterator[Loaded] = ordered_map(load, runs, self.workers)
        while window := list(itertools.islice(loaded, _WINDOW_RUNS if self._sends_only_views else 1)):
            self._score(window)
            rows, window = [run.rows for run in window], []  # The next window can then use its memory.
            yield from rows

    def _load_and_score(self, load: Loader, run: list[Job]) -> list[Row]:
        self._score([loaded := load(run)])
        return loaded.rows

    @torch.no_grad()
    @printing_to_stderr()
    def _score(self, window: list[Loaded]) -> None:
        """Add its values to each row, or its error."""
        with few_fft_plans(self.device):
            for run in window:
                self._add_from_whole_photos(run)
            self._add_from_views([(run.rows[i], views) for run in window for i, views in run.views.items()])
        for row in itertools.chain.from_iterable(run.rows for run in window):
            self.measures.finish(row)

    def _add_from_whole_photos(self, run: Loaded) -> None:
        draws_maps = bool(run.rows) and MAP in run.rows[0]
        measure = functools.partial(self._measure_and_draw, run.rows) if draws_maps else self._measure
        for batch in run.batches:
            for place, values in measured(measure, batch, self.device):
                named = (
                    {"error": values} if isinstance(values, str) else zip(self.measures.whole_names, values)
                )
                run.rows[place].update(named)

    def _add_from_views(self, photos: list[tuple[Row, Views]]) -> None:
        """Add the values that come from views. Each kind of view is batched by itself."""
        features = [
            measured_by_shape(
                functools.partial(self._run, view.measure),
                [views[part.framing, view.name] for _, views in photos],
                self.device,
                self.budget,
            )
            for part in self.measures.of_views
            for view in part.views
        ]
        sound = []
        for (row, _), own in zip(photos, zip(*features)):
            row["error"] = next((result for result in own if isinstance(result, str)), row["error"])
            sound += [] if row["error"] else [(row, own)]
        if sound:
            rows, by_photo = zip(*sound)
            table = self.measures.from_features(map(torch.stack, zip(*by_photo)))
            for row, values in zip(rows, table.tolist()):
                row.update(zip(self.measures.view_names, values))

    def _measure(self, batch: Batch) -> Tensor:
        return self._run(self.measures, *batch.to(self.device)[1:])

    def _measure_and_draw(self, rows: list[Row], batch: Batch) -> Tensor:
        """Score a batch and write its maps. A map is written before its row, so a resumed run lacks none."""

        def draw(maps: Tensor) -> None:
            for place, errors in zip(batch.places, maps):
                write_heat_map(rows[place][MAP], errors)

        return self.measures(*batch.to(self.device)[1:], take_maps=draw)

    def _run(self, function: Callable[..., Tensor], images: Tensor, *others: Tensor | None) -> Tensor:
        if not self.compiled:
            return function(images, *others)
        # Each shape is compiled anew, so the CPU, which gains nothing from batches, takes single images.
        size, compiled = 1 if images.is_cpu else len(images), torch.compile(function, dynamic=False)
        parts = (slice(first, first + size) for first in range(0, len(images), size))
        return torch.cat(
            [compiled(*(x if x is None else x[rows] for x in (images, *others))) for rows in parts]
        )
