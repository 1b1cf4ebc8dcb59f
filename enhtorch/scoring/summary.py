"""What a run of scores amounts to."""

import heapq
import os
from array import array

import numpy as np

from enhtorch.errors import FileError
from enhtorch.io.images.reading import read_image
from enhtorch.io.tables.results import Row
from enhtorch.io.text import printable
from enhtorch.plots.figures import figure
from enhtorch.plots.sheets import tile, write_sheet

_KEPT, _NAMED = 5, 3


class Summary:
    def __init__(self, higher_is_better: bool) -> None:
        self.sign = 1 if higher_is_better else -1
        self.scores = array("d")
        self.failed = 0
        self.best: list[tuple[float, str]] = []
        self.worst: list[tuple[float, str]] = []

    def add(self, row: Row) -> None:
        if row.get("error"):
            self.failed += 1
            return
        self.scores.append(row["score"])
        entry = self.sign * row["score"], row["path"]
        self.best = heapq.nlargest(_KEPT, [*self.best, entry])
        self.worst = heapq.nsmallest(_KEPT, [*self.worst, entry])

    def __str__(self) -> str:
        text = f"{len(self.scores)} scored, {self.failed} failed"
        if self.scores:
            scores = np.asarray(self.scores)
            text += f"; mean {scores.mean():.4f}, deviation {scores.std():.4f}"
            text += f", from {scores.min():.4f} to {scores.max():.4f}"
        if len(self.scores) > _NAMED:
            text += "\nworst:" + "".join(
                f"\n  {self.sign * s:.4f}  {printable(p)}" for s, p in self.worst[:_NAMED]
            )
        return text

    def draw_histogram(self, path: str | os.PathLike[str], label: str) -> None:
        with figure(path, 7, 4) as drawing:
            axes = drawing.subplots()
            axes.hist(self.scores, bins=int(np.clip(2 * np.sqrt(len(self.scores)), 5, 60)), edgecolor="white")
            axes.set(xlabel=printable(label), ylabel="images")
            axes.yaxis.get_major_locator().set_params(integer=True)

    def draw_sheet(self, path: str | os.PathLike[str], as_stored: bool, max_pixels: int) -> None:
        """The best images above the worst."""
        if not self.scores:
            raise FileError(path, "not drawn: no image was scored")
        half = len(self.scores) // 2  # Of a few images, none is shown as both.
        extremes = {"best": self.best[: len(self.scores) - half], "worst": self.worst[:half]}
        rows = [
            [
                tile(
                    read_image(file, as_stored=as_stored, max_pixels=max_pixels),
                    f"{file}  {name} {self.sign * s:.3f}",
                )
                for s, file in entries
            ]
            for name, entries in extremes.items()
            if entries
        ]
        write_sheet(path, rows)
