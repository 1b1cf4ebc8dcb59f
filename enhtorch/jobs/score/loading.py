"""From jobs to what the metrics read of their images. This is the work of a worker process."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.images.filling import filled_share
from enhtorch.io.images.opening import Source, opened
from enhtorch.io.images.reading import read_photo, rounded_for_comparing
from enhtorch.io.retries import FetchError
from enhtorch.io.tables.inputs import checksum
from enhtorch.io.tables.results import Row
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.measures import Measures
from enhtorch.jobs.score.views import Views, views_of
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.runtime.batches import Batch, group_by_size

CHECKSUM = "\0checksum"  # A row holds its checksum under this key, which no column can have.
MAP = "\0map"  # Likewise, it holds the path of its map.


class Loaded(NamedTuple):
    """A run of jobs, ready to be scored. An image that could not be read has only its row.

    Attributes:
        batches: the whole images, if any metric reads those.
        views: the views of each image, by its place among the rows.
    """

    rows: list[Row]
    batches: list[Batch]
    views: dict[int, Views]


@dataclass
class Loader:
    """It loads runs of jobs, with the settings that `FileScorer` describes."""

    measures: Measures
    as_stored: bool
    max_pixels: int
    describes_inputs: bool
    refuses_filling: bool

    @torch.no_grad()
    def __call__(self, run: list[Job]) -> Loaded:
        rows: list[Row] = [{"path": job.path, "error": job.error} for job in run]
        wholes: list[tuple[Any, ...]] = []
        views, wanted, references = {}, self.measures.wanted_views(), dict[str, Tensor]()
        for place, (job, row) in enumerate(zip(run, rows)):
            row |= {MAP: job.map_path} if job.map_path else {}
            if job.error is not None:
                continue
            try:
                image = self._image(job)
                others = list(self._others(job, image, references))
                row |= _described(job, image) if self.describes_inputs else {}
            except InputError as error:
                cause = error.cause if isinstance(error, FileError) else str(error)
                row["error"] = FetchError(job.path, cause).cause if job.may_be_cut else cause
                continue
            if self.measures.of_whole:
                wholes.append((place, image, *others))
            if wanted:
                views[place] = views_of(image, wanted)
            del image  # Without this, two decoded photos would be held at once.
        return Loaded(rows, group_by_size(wholes), views)

    def _read(self, path: Source) -> Tensor:
        photo = read_photo(path, as_stored=self.as_stored, max_pixels=self.max_pixels, whole=False)
        return rounded_for_comparing(photo) if self.measures.needs else photo.visible_bytes()

    def _image(self, job: Job) -> Tensor:
        image = self._read(job.file) if job.image is None else job.image
        check_images(image[None])
        if self.refuses_filling and self.measures.ignores_bars and (share := filled_share(image)):
            raise InputError(
                f"is cut short: its lowest {share:.0%} is a JPEG decoder's grey filling; "
                "--keep-bars scores it as it is"
            )
        return image

    def _others(self, job: Job, image: Tensor, known: dict[str, Tensor]) -> Iterator[Tensor | None]:
        """Yield the image's reference or signature, and its source."""
        for role, other in (("reference", job.reference), ("source", job.source)):
            if other is None or isinstance(other, list):
                yield None if other is None else torch.tensor(other, dtype=torch.float32, device="cpu")
                continue
            if isinstance(other, str):
                try:
                    other = known[other] = known[other] if other in known else self._read(other)
                except FileError as error:
                    raise InputError(f"its {role} {error}") from error
            check_pair(image[None], other[None], role, same_size=not self.measures.takes_any_size(role))
            yield other


def _described(job: Job, image: Tensor) -> Row:
    with opened(job.file) as (file, _):
        return {"width": image.shape[-1], "height": image.shape[-2], CHECKSUM: checksum(file)}
