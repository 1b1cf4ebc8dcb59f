"""A run's summary as a histogram, a contact sheet or a page."""

import os

import numpy as np

from enhtorch.errors import FileError
from enhtorch.heads.plus import NAMED_FROM
from enhtorch.io.tables.documents import Row
from enhtorch.io.text import printable
from enhtorch.jobs.reports import pages
from enhtorch.jobs.reports.figures import figure
from enhtorch.jobs.reports.sheets import write_sheet
from enhtorch.jobs.reports.thumbnails import Reading, thumbnails
from enhtorch.jobs.score.summary import Summary

PathLike = str | os.PathLike[str]
_ON_SHEET = 5


def draw_histogram(path: PathLike, summary: Summary, label: str) -> None:
    scores = summary.scores[summary.leading]
    with figure(path, 7, 4) as drawing:
        axes = drawing.subplots()
        axes.hist(scores, bins=int(np.clip(2 * np.sqrt(len(scores)), 5, 60)), edgecolor="white")
        axes.set(xlabel=printable(label), ylabel="images")
        axes.yaxis.get_major_locator().set_params(integer=True)


def draw_sheet(path: PathLike, summary: Summary, reading: Reading) -> None:
    """Draw the best images above the worst."""
    if not summary.extremes.count:
        raise FileError(path, "not drawn: no image was scored")
    worst, best = (rows[:_ON_SHEET] for rows in summary.extremes.both_ends())
    small = thumbnails([row["path"] for row in best + worst], reading)
    tiles = [
        [(small[row["path"]], printable(f"{row['path']}  {name} {row[summary.leading]:.3f}")) for row in rows]
        for name, rows in (("best", best), ("worst", worst))
        if rows
    ]
    write_sheet(path, tiles)


def write_report(path: PathLike, summary: Summary, model: str, reading: Reading) -> None:
    """Write a page with the distribution, the count of each fault, and the worst and best files."""
    groups = {summary.leading: summary.extremes.both_ends()}
    for fault, extremes in sorted(summary.by_fault.items(), key=lambda item: -summary.verdicts[item[0]]):
        if summary.verdicts[fault]:
            rows = [*extremes.both_ends()[0], *extremes.both_ends()[1][::-1]]
            named = [row for row in extremes.least if row[fault] >= NAMED_FROM]
            groups[fault] = (
                named,
                [row for row in rows[::-1] if row[fault] < NAMED_FROM][: len(extremes.least)],
            )
    small = thumbnails([row["path"] for ends in groups.values() for rows in ends for row in rows], reading)

    def card(row: Row, column: str) -> pages.Card:
        return pages.Card(pages.data_url(small[row["path"]]), row["path"], row[column], row["verdict"])

    pages.write_page(
        path,
        "score.html",
        model=model,
        summary=summary,
        histograms={column: pages.bars(scores) for column, scores in summary.scores.items() if scores},
        groups={name: [[card(row, name) for row in rows] for rows in ends] for name, ends in groups.items()},
    )
