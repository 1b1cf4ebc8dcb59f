"""Scatter plots of scores against ratings."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from enhtorch.errors import FileError
from enhtorch.evaluation.statistics import fit_logistic, rows_by
from enhtorch.io.figures import figure
from enhtorch.io.photo import Array
from enhtorch.io.ratings import Ratings
from enhtorch.io.text import printable

_MARKERS = "o^sD"


def draw_scatter(
    path: str | os.PathLike[str], tables: list[tuple[str, Ratings, dict[str, Array]]], results: dict[str, Any]
) -> None:
    """A row of panels for each table, and a panel for each metric. A distortion has one colour throughout."""
    if not (width := len(tables[0][2])):
        raise FileError(path, "not drawn: random splits give no score for each image")
    kinds = sorted(
        {str(k) for _, ratings, _ in tables if ratings.distortions is not None for k in ratings.distortions}
    )
    with figure(path, 4.2 * width + 1.8 * bool(kinds), 3.6 * len(tables)) as drawing:
        legend = {}
        for row, (label, ratings, scores) in zip(drawing.subplots(len(tables), width, squeeze=False), tables):
            is_dmos = "dmos" in ratings.table
            opinions = -ratings.mos if is_dmos else ratings.mos
            groups = (
                {"": np.arange(len(ratings))} if ratings.distortions is None else rows_by(ratings.distortions)
            )
            for axes, (name, x) in zip(row, scores.items()):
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
                axes.plot(line, fit_logistic(x, opinions)(line), "k")
                title = f"{'/'.join(Path(label).parts[-2:])}: SRCC {results[label][name]['srcc']:.3f}"
                axes.set(xlabel=printable(name), ylabel="DMOS" if is_dmos else "MOS", title=printable(title))
        if kinds:
            handles = [legend[kind] for kind in kinds]
            drawing.legend(handles, list(map(printable, kinds)), loc="outside right upper", frameon=False)
