"""Scatter plots of scores against ratings."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from enhtorch.errors import FileError
from enhtorch.io.images.photo import Array
from enhtorch.io.tables.ratings import Ratings
from enhtorch.io.text import printable
from enhtorch.jobs.reports.figures import figure

_MARKERS = "o^sD"


class Panel(NamedTuple):
    """One metric's scores of one table. `curve` maps scores to opinions."""

    name: str
    scores: Array
    srcc: float
    curve: Callable[[Array], Array]


def draw_scatter(path: str | os.PathLike[str], tables: list[tuple[str, Ratings, list[Panel]]]) -> None:
    """Draw a row of panels for each table. A distortion has one colour throughout."""
    if not (width := len(tables[0][2])):
        raise FileError(path, "not drawn: random splits give no score for each image")
    kinds = sorted(
        {str(k) for _, ratings, _ in tables if ratings.distortions is not None for k in ratings.distortions}
    )
    with figure(path, 4.2 * width + 1.8 * bool(kinds), 3.6 * len(tables)) as drawing:
        legend = {}
        for row, (label, ratings, panels) in zip(drawing.subplots(len(tables), width, squeeze=False), tables):
            is_dmos, opinions = "dmos" in ratings.table, ratings.opinions
            kinds_of_rows = np.full(len(ratings), "") if ratings.distortions is None else ratings.distortions
            groups = {str(kind): kinds_of_rows == kind for kind in np.unique(kinds_of_rows)}
            for axes, (name, x, srcc, curve) in zip(row, panels):
                for kind, rows in groups.items():
                    i = kinds.index(kind) if kind else 0
                    style = {
                        "c": f"C{i % 10}",
                        "marker": _MARKERS[i // 10 % 4],
                        "linewidths": 0,
                        "alpha": 0.8,
                    }
                    legend[kind] = axes.scatter(x[rows], opinions[rows], 16, **style)
                line = np.linspace(x.min(), x.max(), 200)
                axes.plot(line, curve(line), "k")
                title = f"{'/'.join(Path(label).parts[-2:])}: SRCC {srcc:.3f}"
                axes.set(xlabel=printable(name), ylabel="DMOS" if is_dmos else "MOS", title=printable(title))
        if kinds:
            handles = [legend[kind] for kind in kinds]
            drawing.legend(handles, list(map(printable, kinds)), loc="outside right upper", frameon=False)
