"""A spreadsheet's Total or Average row. It is known by its numbers and its form, so in any language."""

import re
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from enhtorch.errors import FileError
from enhtorch.io.images.photo import Array
from enhtorch.io.tables.reading import Table, column_key

_LAST_ROWS = 6  # A summary row is looked for among this many at the end.
_LEAST_BODY = 4  # Fewer rows than this cannot show that another row sums them up.
_SUMMARIES: dict[str, Callable[[Array], float]] = {"sum": np.sum, "mean": np.mean, "median": np.median}


def check_summary_rows(table: Table, rating: str, ratings: Array) -> None:
    """Refuse a first or last row that both sums up the others and is named unlike them. Warn of either."""
    count, columns = len(table), _numeric_columns(table, rating, ratings)
    labels = [name for name in ("image", "path", "scene", table.header[0]) if name in table]
    names = table.texts(labels[0]) if labels else [""] * count
    ends = [(row, slice(0, row)) for row in range(max(_LEAST_BODY, count - _LAST_ROWS), count)]
    for row, body in [*ends, *[(0, slice(1, None))] * (count > _LEAST_BODY)]:
        is_odd = _is_odd(names[row], names[body])
        kind = _summary_kind(table, columns, rating, row, body, is_odd)
        if kind and is_odd:
            raise table.error(row, f"{rating} is the {kind} of the other rows; delete this summary row")
        if kind or is_odd:
            why = (
                f"its {rating} is the {kind} of the other rows"
                if kind
                else "it is named unlike the other rows"
            )
            warnings.warn(str(table.error(row, f"{why}; if it is a summary row, delete it")), stacklevel=1)
            return


def _is_odd(name: str, others: Sequence[str]) -> bool:
    usual = _form(others[0])
    return usual not in ("word", _form(name)) and all(_form(other) == usual for other in others)


def _form(label: str) -> str:
    return "file" if re.search(r"\w\.[A-Za-z]\w{1,3}$", label) else "number" if label.isdecimal() else "word"


def _numeric_columns(table: Table, rating: str, ratings: Array) -> dict[str, Array]:
    columns = {}
    for name in filter(None, table.header):
        try:
            columns[name] = ratings if column_key(name) == rating else table.numbers(name)
        except FileError:
            continue
    return columns


def _summary_kind(
    table: Table, columns: dict[str, Array], rating: str, row: int, body: slice, is_odd: bool
) -> str | None:
    def matches(name: str, kind: str) -> bool:
        decimals = len(re.sub(r"^[^.,]*[.,]?", "", table.texts(name)[row]))
        values = columns[name]
        return abs(_SUMMARIES[kind](values[body]) - values[row]) <= 0.51 * 10.0**-decimals + 2e-3 * abs(
            values[row]
        )

    rated = next(name for name in columns if column_key(name) == rating)
    for kind in _SUMMARIES:
        # One rating can be the mean by chance, but hardly a second number too, and never the sum.
        is_telling = is_odd or (
            kind == "sum" and columns[rated][row] > 2 * np.abs(columns[rated][body]).max()
        )
        if matches(rated, kind) and (
            is_telling or (kind == "mean" and sum(matches(n, kind) for n in columns) > 1)
        ):
            return kind
    return None
