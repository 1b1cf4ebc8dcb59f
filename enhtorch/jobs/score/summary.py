"""What a run of scores amounts to. It keeps the scores and a few extreme rows, however long the run."""

import bisect
from array import array
from collections import Counter
from collections.abc import Mapping

import numpy as np

from enhtorch.heads.plus import FAULTS, GOOD_FROM, NAMED_FROM
from enhtorch.io.tables.documents import Row
from enhtorch.io.text import decimals_for, printable

_KEPT = 6  # This many of the best and of the worst images are kept for the sheet.
_NAMED = 3  # This many of the worst are named in the summary.


class Extremes:
    """The rows with the least and with the greatest keys, each starting with the most extreme."""

    def __init__(self) -> None:
        self.count = 0
        self._sorted: list[tuple[float, str, int, Row]] = []

    def add(self, key: float, row: Row) -> None:
        self.count += 1
        bisect.insort(self._sorted, (key, row["path"], self.count, row))
        del self._sorted[_KEPT : len(self._sorted) - _KEPT]

    @property
    def least(self) -> list[Row]:
        return [entry[-1] for entry in self._sorted[:_KEPT]]

    def both_ends(self) -> tuple[list[Row], list[Row]]:
        """Return the best and the worst rows. Of a few rows, none is at both ends."""
        rows = [entry[-1] for entry in self._sorted]
        return rows[: len(rows) // 2], rows[len(rows) // 2 :][::-1]


def verdict(row: Row, score: float) -> str:
    """Return the faults that a row names, the worst first.

    With none, it is "good", or "poor" if it scores low.
    """
    named = sorted((fault for fault in FAULTS if row[fault] >= NAMED_FROM), key=lambda fault: -row[fault])
    return ", ".join(named) or ("good" if score >= GOOD_FROM else "poor")


class Summary:
    """A summary of the scores.

    `signs` is 1 for each column in which higher is better, and else -1. The first column ranks the images.
    """

    def __init__(self, signs: Mapping[str, int], explained: bool) -> None:
        self.signs, self.leading = dict(signs), next(iter(signs))
        self.scores = {column: array("d") for column in signs}
        self.extremes, self.failed, self.errors = Extremes(), 0, list[Row]()
        self.by_fault = {fault: Extremes() for fault in FAULTS if explained}
        self.verdicts: Counter[str] = Counter()

    def add(self, row: Row) -> None:
        if row.get("error"):
            self.failed += 1
            self.errors += [row] * (len(self.errors) < 100)
            return
        for column, scores in self.scores.items():
            scores.append(row[column])
        self.extremes.add(self.signs[self.leading] * row[self.leading], row)
        for fault, extremes in self.by_fault.items():
            extremes.add(-row[fault], row)
        self.verdicts.update(row["verdict"].split(", ") if self.by_fault else ())

    def __str__(self) -> str:
        text = f"{self.extremes.count} scored, {self.failed} failed"
        for column, values in self.scores.items() if self.extremes.count else ():
            scores = np.asarray(values)
            text += f"\n{column}: " if len(self.scores) > 1 else "; "
            style = f".{decimals_for([scores.mean()], 4)}f"
            text += f"mean {scores.mean():{style}}, deviation {scores.std():{style}}"
            text += f", from {scores.min():{style}} to {scores.max():{style}}"
        if self.verdicts:
            counts = [f"{count} {name}" for name, count in self.verdicts.most_common() if name in FAULTS]
            text += f"\nfaults: {', '.join(counts) or 'none'}; {self.verdicts['good']} files have none"
            text += f", and {self.verdicts['poor']} more score low without one" * bool(self.verdicts["poor"])
        if self.extremes.count > _NAMED:
            worst = self.extremes.least[:_NAMED]
            style = f".{decimals_for((row[self.leading] for row in worst), 4)}f"
            text += "\nworst:" + "".join(
                f"\n  {row[self.leading]:{style}}  {printable(row['path'])}" for row in worst
            )
        return text
