"""From image files to rows of results, in the order given."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.filling import filled_share
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.images.heat_maps import write_heat_map
from enhtorch.io.images.opening import Source, opened
from enhtorch.io.images.reading import pixel_count, read_photo, rounded_for_comparing
from enhtorch.io.tables.inputs import checksum
from enhtorch.io.tables.results import Row
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.runtime.batches import (
    Batch,
    copied_ahead,
    group_by_size,
    measured,
    runs_of,
)
from enhtorch.runtime.devices import cap_fft_plans, default_batch_pixels
from enhtorch.runtime.plugins import printing_to_stderr
from enhtorch.runtime.workers import ordered_map
from enhtorch.scoring.jobs import Job
from enhtorch.scoring.measures import Measures

# A row holds its checksum under this key, which no column can have.
CHECKSUM = "\0checksum"
_MAP = "\0map"  # Likewise, it holds the path of its map.


@dataclass
class FileScorer:
    """On the CPU each worker decodes and scores, which scales better than threads within an image.
    For a GPU or a compiled model, the workers only decode."""

    measures: Measures
    device: torch.device
    as_stored: bool = False
    max_pixels: int = DEFAULT_MAX_PIXELS
    batch_pixels: int | None = None
    workers: int = 0
    compiled: bool = False
    describes_inputs: bool = False  # If so, a row also gets its image's width, height and checksum.

    def __post_init__(self) -> None:
        if self.device.type != "cpu":
            self.measures.to(self.device)  # First, so that the budget is of what a network leaves free.
        self.budget = self.batch_pixels or default_batch_pixels(self.device)
        cap_fft_plans(self.device)

    @property
    def decodes_only(self) -> bool:
        return self.device.type != "cpu" or self.compiled

    def runs(self, jobs: Iterable[Job]) -> Iterator[list[Job]]:
        def size(job: Job) -> int:
            if job.image is not None:
                return max(job.image[0].numel(), self.measures.least_pixels)
            pixels = None if job.error else pixel_count(job.file)
            return max(pixels or self.budget // 4, self.measures.least_pixels, len(job.content or b"") // 8)

        return runs_of(jobs, size, self.budget)

    def rows(self, jobs: Iterable[Job]) -> Iterator[Row]:
        for rows in self.score_runs(self.runs(jobs)):
            yield from rows

    def score_runs(self, runs: Iterable[list[Job]]) -> Iterator[list[Row]]:
        if not self.decodes_only:
            return ordered_map(self._load_and_score, runs, self.workers)
        loaded = ordered_map(self._load, runs, self.workers, pin=self.device.type == "cuda")
        return (self._score(*run) for run in copied_ahead(loaded, self.device))

    def _load_and_score(self, run: list[Job]) -> list[Row]:
        return self._score(*self._load(run))

    def _load(self, run: list[Job]) -> tuple[list[Row], list[Batch]]:
        rows: list[Row] = [
            {"path": job.path, "error": job.error} | ({_MAP: job.map_path} if job.map_path else {})
            for job in run
        ]
        entries, references = [], {}  # type: ignore[var-annotated]
        for place, job in enumerate(run):
            if job.error is None:
                try:
                    image, *others = self._read_all(job, references)
                    entries.append((place, image, *others))
                    if self.describes_inputs and image is not None:
                        rows[place] = _described(job, image) | rows[place]
                except InputError as error:
                    rows[place]["error"] = error.cause if isinstance(error, FileError) else str(error)
        return rows, group_by_size(entries)

    def _read(self, path: Source) -> Tensor:
        photo = read_photo(path, as_stored=self.as_stored, max_pixels=self.max_pixels, whole=False)
        return rounded_for_comparing(photo) if self.measures.needs else photo.visible(torch.uint8)

    def _read_all(self, job: Job, known: dict[str, Tensor]) -> Iterator[Tensor | None]:
        """Return the image, its reference or signature, and its source."""
        image = self._read(job.file) if job.image is None else job.image
        check_images(image[None])
        if self.measures.ignores_bars and (share := filled_share(image)):
            raise InputError(
                f"is cut short: its lowest {share:.0%} is a JPEG decoder's grey filling; "
                "--keep-bars scores it as it is"
            )
        yield image
        for role, other in (("reference", job.reference), ("source", job.source)):
            if not isinstance(other, str):
                yield None if other is None else torch.tensor(other, dtype=torch.float32, device="cpu")
                continue
            try:
                known[other] = known[other] if other in known else self._read(other)
            except FileError as error:
                raise InputError(f"its {role} {error}") from error
            check_pair(
                image[None], known[other][None], role, same_size=not self.measures.takes_any_size(role)
            )
            yield known[other]

    @torch.no_grad()
    @printing_to_stderr()
    def _score(self, rows: list[Row], batches: list[Batch]) -> list[Row]:
        measure = (
            functools.partial(self._measure_and_draw, rows) if rows and _MAP in rows[0] else self._measure
        )
        for batch in batches:
            for place, values in measured(measure, batch, self.device):
                rows[place] |= {"error": values} if isinstance(values, str) else self.measures.row(values)
        return rows

    def _measure_and_draw(self, rows: list[Row], batch: Batch) -> Tensor:
        """A map is written before its row is, so a resumed run lacks none."""
        values, [maps] = self.measures.with_maps(*batch.to(self.device)[1:])
        for place, errors in zip(batch.places, maps):
            write_heat_map(rows[place][_MAP], errors)
        return values

    def _measure(self, batch: Batch) -> Tensor:
        batch = batch.to(self.device)
        if not self.compiled:
            return self.measures(*batch[1:])
        # Each shape is compiled anew, so the CPU, which gains nothing from batches, takes single images.
        size = 1 if self.device.type == "cpu" else len(batch.places)
        parts = (batch.part(slice(first, first + size)) for first in range(0, len(batch.places), size))
        compiled = torch.compile(self.measures.to(self.device), dynamic=False)
        return torch.cat([compiled(*part[1:]) for part in parts])


def _described(job: Job, image: Tensor) -> Row:
    with opened(job.file) as (file, _):
        return {"width": image.shape[-1], "height": image.shape[-2], CHECKSUM: checksum(file)}
