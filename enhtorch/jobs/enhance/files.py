"""Enhancing files: read, enhance, write, and score what was written."""

import dataclasses
import errno
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from enhtorch.enhance.base import Enhancer, Tuned
from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import read_whole, write_whole
from enhtorch.io.images.encoding import fitted_to, write_photo
from enhtorch.io.images.photo import Array, Photo, as_tensor, white_of
from enhtorch.io.images.reading import in_srgb, pixel_count, read_image, read_photo
from enhtorch.io.images.working_space import with_working_image, working_image
from enhtorch.io.tables.documents import Row
from enhtorch.ops.checks import MIN_SIDE, check_images
from enhtorch.runtime.batches import results_or_errors, runs_of
from enhtorch.runtime.devices import default_batch_pixels, few_fft_plans
from enhtorch.runtime.plugins import printing_to_stderr
from enhtorch.runtime.workers import ordered_map

T = TypeVar("T")
_DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_DARK_MEAN = 64  # A result with a lower mean, in levels, is still dark.
_UNSEEN = 2.5 / 255  # A photo in which no sample moves further than this needs nothing.
_STRIP_ROWS = 64  # This many rows are compared at a time.
_BATCH_SHARE = 4  # The ascent needs this many times the memory of a score.


@dataclass
class Item:
    """A file that is being enhanced. `before` and `after` are what a person sees of it, as uint8."""

    row: Row
    output: Path
    photo: Photo | None = None
    before: Tensor | None = None
    after: Tensor | None = None


@dataclass
class FileEnhancer:
    """It enhances files.

    On the CPU each worker does whole files. With a GPU, workers decode and encode, and the GPU takes batches.

    Attributes:
        converts: write the format that each output's name says, and not the input's own.
        copies_unchanged: copy a file whose picture stays as it is, so that it is not encoded again.
    """

    enhancer: Enhancer
    device: torch.device
    as_stored: bool
    max_pixels: int
    workers: int = 0
    converts: bool = False
    copies_unchanged: bool = False

    def rows(self, jobs: Iterable[tuple[str, Path]]) -> Iterator[Row]:
        """Yield a row for each input and output, in order."""
        if self.device.type == "cpu":
            return ordered_map(self._whole, jobs, self.workers)
        return self.in_stages(jobs)

    def in_stages(self, jobs: Iterable[tuple[str, Path]]) -> Iterator[Row]:
        budget = default_batch_pixels(self.device) // _BATCH_SHARE
        runs = runs_of(jobs, lambda job: pixel_count(job[0]) or budget // 4, budget)
        read = ordered_map(self._read, runs, self.workers // 2)
        with few_fft_plans(self.device):
            for items in ordered_map(self._write, map(self._enhance, read), self.workers - self.workers // 2):
                yield from self._score(items)

    def _whole(self, job: tuple[str, Path]) -> Row:
        return self._score(self._write(self._enhance(self._read([job]))))[0]

    def _read(self, jobs: list[tuple[str, Path]]) -> list[Item]:
        items = [Item({"path": path, "error": None}, output) for path, output in jobs]
        for item in items:
            try:
                item.photo = read_photo(
                    item.row["path"], as_stored=self.as_stored, max_pixels=self.max_pixels
                )
                item.before = (item.photo if self.as_stored else in_srgb(item.photo)).visible(torch.uint8)
                check_images(item.before[None])
            except InputError as error:
                item.row["error"] = error.cause if isinstance(error, FileError) else str(error)
        return items

    def _each_batch(
        self, work: Callable[[list[Item]], Sequence[T]], items: list[Item]
    ) -> Iterator[tuple[Item, T]]:
        groups: dict[object, list[Item]] = {}
        for item in (item for item in items if not item.row["error"]):
            photo = item.photo
            is_alone = photo and (photo.frames or photo.alpha is not None)
            key = (
                id(item) if is_alone else (getattr(item.before, "shape", None), photo and photo.colour.shape)
            )
            groups.setdefault(key, []).append(item)
        for group in groups.values():
            for item, result in zip(group, results_or_errors(group, work, self.device)):
                if isinstance(result, str):
                    item.row["error"] = result
                else:
                    yield item, result

    def _enhance(self, items: list[Item]) -> list[Item]:
        for item, (photo, parameters) in self._each_batch(self._enhanced, items):
            item.row["copied"] = int(self._can_copy(item, photo))
            item.photo = photo
            item.row |= zip(self.enhancer.parameter_names, parameters)
        return items

    def _can_copy(self, item: Item, result: Photo) -> bool:
        keeps_format = Path(item.row["path"]).suffix.lower() == item.output.suffix.lower()
        if not (self.copies_unchanged and keeps_format and item.photo and Path(item.row["path"]).is_file()):
            return False
        pages = zip((item.photo, *item.photo.frames), (result, *result.frames))
        return all(_is_unchanged(before.colour, after.colour) for before, after in pages)

    @printing_to_stderr()
    def _enhanced(self, items: list[Item]) -> list[tuple[Photo, list[float]]]:
        photos = [item.photo for item in items if item.photo]
        if not photos[0].frames:
            tuned = self._tuned(photos)
            results = [with_working_image(photo, image) for photo, image in zip(photos, tuned.images)]
        else:
            results, tuned = self._with_frames(*photos)
        columns = [values.tolist() for values in tuned.parameters.values()]
        return [(photo, [values[row] for values in columns]) for row, photo in enumerate(results)]

    def _tuned(self, photos: list[Photo]) -> Tuned:
        images = _batch([working_image(photo) for photo in photos], self.device)
        alphas = [as_tensor(photo.alpha) for photo in photos if photo.alpha is not None]
        # Many files have an alpha channel that hides nothing.
        is_opaque = all(alpha.min() == 1 for alpha in alphas)
        return self.enhancer.tune(images, None if is_opaque else _batch(alphas, self.device))

    def _with_frames(self, photo: Photo) -> tuple[list[Photo], Tuned]:
        """Enhance the further frames.

        An animation gets the settings of its frame of middle brightness, and each page of a TIFF its own.
        """
        frames, done = [photo, *photo.frames], []
        by_brightness = sorted(frames, key=lambda frame: frame.colour.mean())
        tuned = self._tuned([by_brightness[len(frames) // 2] if photo.animation else photo])
        for frame in frames:
            if photo.animation:
                image = self.enhancer.render(working_image(frame)[None].to(self.device), tuned)
            elif min(frame.colour.shape[:2]) < MIN_SIDE:
                image = working_image(frame)[None]
            else:
                image = (tuned if frame is photo else self._tuned([frame])).images
            done.append(with_working_image(frame, image[0]))
        return [dataclasses.replace(done[0], frames=done[1:])], tuned

    def _write(self, items: list[Item]) -> list[Item]:
        for item in items:
            photo, item.photo = item.photo, None
            try:
                if photo and not item.row["error"]:
                    if item.row["copied"]:
                        write_whole(item.output, read_whole(item.row["path"]))
                    else:
                        write_photo(item.output, fitted_to(item.output, photo) if self.converts else photo)
                    item.row["output"] = str(item.output)
                    item.after = read_image(
                        item.output, dtype=torch.uint8, as_stored=self.as_stored, max_pixels=self.max_pixels
                    )
                    item.row["is_dark"] = bool(item.after[:, ::4, ::4].float().mean() < _DARK_MEAN)
            except FileError as error:
                if getattr(error.__cause__, "errno", None) in _DISK_FULL:
                    raise  # The file gets no row, so that --resume does it again.
                item.row["error"] = str(error)
        return items

    def _score(self, items: list[Item]) -> list[Row]:
        for item, scores in self._each_batch(self._scores, items):
            item.row |= zip(("score_before", "score_after"), scores)
        return [item.row for item in items]

    @torch.no_grad()
    def _scores(self, items: list[Item]) -> list[list[float]]:
        before, after = (
            _batch([getattr(item, name) for item in items], self.device) for name in ("before", "after")
        )
        return torch.stack(self.enhancer.scores(before, after), 1).tolist()


def _batch(images: list[Tensor], device: torch.device) -> Tensor:
    return (images[0][None] if len(images) == 1 else torch.stack(images)).to(device)


def _is_unchanged(before: Array, after: Array) -> bool:
    """Say whether no sample has visibly moved. It goes strip by strip, as most photos differ in the first."""
    limit, step = _UNSEEN * white_of(before), _STRIP_ROWS
    strips = ((before[top : top + step], after[top : top + step]) for top in range(0, len(before), step))
    return all(np.abs(old.astype(np.float32) - new).max() <= limit for old, new in strips)
