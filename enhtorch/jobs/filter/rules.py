"""Which rows of a table of scores are dropped, and why."""

import math
import operator
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from enhtorch.errors import FileError, InputError
from enhtorch.heads.plus import FAULTS, NAMED_FROM
from enhtorch.io.tables.documents import SIZE_COLUMNS
from enhtorch.io.tables.reading import Table, column_key
from enhtorch.io.tables.results import earlier_settings
from enhtorch.metrics.registry import METRICS

NOT_SCORED = "not scored"
# R, pandas, spreadsheets and databases write an empty cell back in these ways.
_MISSING = frozenset({"", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "None", "NULL", "null", "\\N"})
_LEAST_ID = 2**53  # From here on, a float cannot tell one integer from the next.
_NOT_SCORES = {"path", "error", "verdict", *FAULTS, *SIZE_COLUMNS}
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    ">=": operator.ge,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
    ">": operator.gt,
    "<": operator.lt,
    "=": operator.eq,
}
_CONDITION = re.compile(rf"\s*([^<>=!]*[^<>=!\s])\s*({'|'.join(_COMPARISONS)})\s*([^<>=!\s][^<>=]*?)\s*")


class Condition(NamedTuple):
    """A comparison of a column with a number, or of its equality with a text."""

    column: str
    comparison: str
    value: int | float | str

    @classmethod
    def parse(cls, text: str) -> "Condition":
        if (match := _CONDITION.fullmatch(text)) is None:
            raise InputError(
                f"--where {text!r} is not one comparison, such as 'width>=512'; put it in quotes, "
                "and repeat --where for several"
            )
        column, comparison, value = match.groups()
        try:
            if math.isfinite(number := float(value)):
                return cls(column, comparison, _exactly(value, number))
        except ValueError:
            pass
        if comparison not in ("=", "==", "!="):
            raise InputError(f"--where {text!r}: {comparison} needs a plain number, not {value!r}")
        return cls(column, comparison, value.strip("'\""))

    def failures(self, table: Table) -> set[int]:
        """Return the rows that fail. An empty cell fails any comparison with a number."""
        cells: dict[int, Any] = dict(enumerate(table.texts(self.column)))
        if not isinstance(self.value, str):
            filled = [row for row, cell in cells.items() if cell not in _MISSING]
            numbers = zip(filled, table.select(filled).numbers(self.column).tolist())
            cells = {row: _exactly(cells[row], number) for row, number in numbers}
        holds = _COMPARISONS[self.comparison]
        return {row for row in range(len(table)) if row not in cells or not holds(cells[row], self.value)}

    def __str__(self) -> str:
        return f"{self.column}{self.comparison}{str(self.value).removesuffix('.0')}"


def _exactly(cell: str, number: float) -> int | float:
    digits = cell.removeprefix("'")
    return int(digits) if abs(number) >= _LEAST_ID and digits.lstrip("+-").isdecimal() else number


class Judged(NamedTuple):
    """A row. `reason` is why it is dropped, whatever its rank by `score`, and `error` is its cell."""

    path: str
    score: float | None = None
    reason: str | None = None
    error: str = ""


@dataclass
class Rule:
    """A row must pass every part. `best` is a share of all samples that have a score."""

    column: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    best: float | None = None
    lower_is_better: bool = False
    without: tuple[str, ...] = ()
    where: tuple[Condition, ...] = ()

    def __post_init__(self) -> None:
        if not (self.uses_score or self.without or self.where):
            raise InputError("give a rule: --at-least, --at-most, --best, --without or --where")
        for flag, value in (
            ("--at-least", self.at_least),
            ("--at-most", self.at_most),
            ("--best", self.best),
        ):
            if value is not None and math.isnan(value):
                raise InputError(f"{flag} must be a number, not nan")
        if unknown := set(self.without) - {"any", *FAULTS}:
            raise InputError(f"--without takes any, {', '.join(FAULTS)}; not {min(unknown)!r}")

    @property
    def uses_score(self) -> bool:
        return (self.at_least, self.at_most, self.best) != (None,) * 3

    def judge(self, table: Table) -> Iterator[Judged]:
        """Yield each row with the first reason against it."""
        paths = table.texts("path", required=True)
        cells = table.texts("error") if "error" in table else [""] * len(paths)
        errors = ["" if cell in _MISSING else cell for cell in cells]
        scored = table.select([row for row, error in enumerate(errors) if not error])
        scores = scored.numbers(self._score_column(table)).tolist() if self.uses_score else []
        reasons: dict[int, str] = {}
        for reason, rows in self._failures(scored, scores):
            reasons = dict.fromkeys(rows, reason) | reasons
        places = iter(range(len(scored)))
        for path, error in zip(paths, errors):
            if error:
                yield Judged(path, None, NOT_SCORED, error)
            else:
                row = next(places)
                yield Judged(path, scores[row] if scores else None, reasons.get(row))

    def prefers_lower(self, table: Table) -> bool:
        """Say which end --best keeps, and warn if nothing but habit says so."""
        name = self._score_column(table)
        column, settings = column_key(name), earlier_settings(table.path)
        known = {column_key(metric): not entry.higher_is_better for metric, entry in METRICS.items()}
        known |= dict.fromkeys(FAULTS, True) | dict.fromkeys(SIZE_COLUMNS, False)
        if "lower_is_better" in settings:
            columns = settings.get("columns", [])
            scores = columns[: columns.index("error")] if "error" in columns else ["score"]
            known = dict.fromkeys(map(column_key, scores), False) | known
            known |= dict.fromkeys(map(column_key, settings["lower_is_better"]), True)
        if column not in known and not self.lower_is_better:
            warnings.warn(
                f"{table.path}: nothing records whether a higher {name} is better, so the highest are kept; "
                "add --lower-is-better if it is not",
                stacklevel=1,
            )
        return self.lower_is_better or known.get(column, False)

    def _failures(self, table: Table, scores: list[float]) -> Iterator[tuple[str, set[int]]]:
        column = self._score_column(table) if self.uses_score else ""
        if self.at_least is not None:
            yield f"{column} below {self.at_least:g}", {i for i, s in enumerate(scores) if s < self.at_least}
        if self.at_most is not None:
            yield f"{column} above {self.at_most:g}", {i for i, s in enumerate(scores) if s > self.at_most}
        for fault in FAULTS if "any" in self.without else self.without:
            if fault not in table:
                raise FileError(table.path, f"has no column {fault}; make it with enhtorch score --explain")
            yield fault, {row for row, value in enumerate(table.numbers(fault)) if value >= NAMED_FROM}
        for condition in self.where:
            if condition.column in SIZE_COLUMNS and condition.column not in table:
                raise FileError(
                    table.path, f"has no column {condition.column}; make it with enhtorch score --sizes"
                )
            yield f"not {condition}", condition.failures(table)

    def _score_column(self, table: Table) -> str:
        if self.column or "score" in table:
            return self.column or "score"
        columns = [name for name in table.header if name and column_key(name) not in _NOT_SCORES]
        if len(columns) != 1:
            raise FileError(
                table.path, f"has the columns {', '.join(table.header[:12])}; choose one with --column"
            )
        return columns[0]
