"""Enhancing files that are the frames of a video: one pass chooses the settings, and a second renders."""

import dataclasses
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from enhtorch.enhance.auto import sequence
from enhtorch.enhance.auto.enhancer import AutoEnhance
from enhtorch.enhance.auto.pipeline import as_rows, from_rows
from enhtorch.errors import InputError
from enhtorch.io.images.photo import Photo, as_tensor
from enhtorch.io.images.working_space import with_working_image, working_image
from enhtorch.jobs.enhance.files import FileEnhancer, Item
from enhtorch.runtime.progress import progress
from enhtorch.runtime.workers import ordered_map


@dataclass
class FrameEnhancer(FileEnhancer):
    """It treats the images of each folder as one video. Call `choose` with all of them before `rows`."""

    enhancer: AutoEnhance
    settings: dict[str, Tensor] = dataclasses.field(default_factory=dict)

    def choose(self, paths: Iterable[str]) -> None:
        """Find each frame's smoothed settings. A frame that cannot be read gets its error in `rows`."""
        paths = sorted(paths, key=_frame_order)
        choices = ordered_map(self._choice, paths, self.workers if self.device.type == "cpu" else 0)
        frames = [(path, *one) for path, one in zip(paths, progress(choices, len(paths), "settings")) if one]
        for _, video in itertools.groupby(frames, lambda frame: Path(frame[0]).parent):
            files, rows, thumbnails = zip(*video)
            self.settings |= zip(files, sequence.smoothed(torch.cat(rows), torch.cat(thumbnails)).split(1))

    def _choice(self, path: str) -> tuple[Tensor, Tensor] | None:
        [item] = self._read([(path, Path())])
        if item.photo is None or item.row["error"]:
            return None
        image = working_image(item.photo)[None].to(self.device)
        alpha = None if item.photo.alpha is None else as_tensor(item.photo.alpha)[None].to(self.device)
        thumbnails = sequence.thumbnails_of(image, self.enhancer.ignore_bars)
        return as_rows(self.enhancer.choose_settings(image, alpha)).cpu(), thumbnails.cpu()

    def _enhanced(self, items: list[Item]) -> list[tuple[Photo, list[float]]]:
        return [self._rendered(item.photo, item.row["path"]) for item in items if item.photo]

    def _rendered(self, photo: Photo, path: str) -> tuple[Photo, list[float]]:
        if path not in self.settings:
            raise InputError(f"{path} changed during the run; enhance it again")
        settings = from_rows(self.settings[path].to(self.device))
        first, *others = (
            with_working_image(
                page, self.enhancer.apply_settings(working_image(page)[None].to(self.device), settings)[0]
            )
            for page in (photo, *photo.frames)
        )
        parameters = [float(settings[name]) for name in self.enhancer.parameter_names]
        return dataclasses.replace(first, frames=others), parameters


def _frame_order(path: str) -> tuple[Path, list[int | str]]:
    """Sort by folder, and then by name with its numbers as numbers, so that frame 10 follows frame 9."""
    parts = re.split("([0-9]+)", Path(path).name)
    return Path(path).parent, [int(part) if place % 2 else part for place, part in enumerate(parts)]
