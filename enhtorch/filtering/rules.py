"""Which rows of a table of scores are kept, and why the others are not."""

import math
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from enhtorch.errors import FileError
from enhtorch.heads.plus import FAULTS, NAMED_FROM
from enhtorch.io.tables.reading import Table, column_key, read_table
from enhtorch.io.tables.results import earlier_settings
from enhtorch.metrics.registry import METRICS

_NOT_SCORES = {"path", "error", "verdict", *FAULTS}


@dataclass
class Rule:
    """A row must pass every part. `best` is a share of all rows that have a score."""

    column: str | None = None
    at_least: float | None = None
    at_most: float | None = None
    best: float | None = None
    lower_is_better: bool = False
    without: tuple[str, ...] = ()


class Choice(NamedTuple):
    """`paths` has every row's, and `dropped` counts each dropped row under its first reason."""

    paths: list[str]
    kept: list[str]
    dropped: Counter[str]


def choose(path: Path, rule: Rule) -> Choice:
    table = read_table(path, ("path",))
    paths = table.texts("path", required=True)
    errors = table.texts("error") if "error" in table else [""] * len(paths)
    scored = table.select([row for row, error in enumerate(errors) if not error])
    reasons = _by_score(scored, rule) if (rule.at_least, rule.at_most, rule.best) != (None,) * 3 else {}
    for fault in FAULTS if "any" in rule.without else rule.without:
        if fault not in table:
            raise FileError(path, f"has no column {fault}; make it with enhtorch score --explain")
        reasons = {
            row: fault for row, value in enumerate(scored.numbers(fault)) if value >= NAMED_FROM
        } | reasons
    kept = [name for row, name in enumerate(scored.texts("path")) if row not in reasons]
    dropped = Counter(reasons.values()) + Counter({"not scored": len(paths) - len(scored.rows)})
    return Choice(paths, list(dict.fromkeys(kept)), dropped)


def _by_score(table: Table, rule: Rule) -> dict[int, str]:
    column = rule.column or _only_score(table)
    scores, reasons = table.numbers(column), {}
    if rule.best is not None:
        lower = earlier_settings(table.path).get("lower_is_better", [])
        is_lower = (
            rule.lower_is_better
            or column in lower
            or (column in METRICS and not METRICS[column].higher_is_better)
        )
        order = sorted(range(len(scores)), key=scores.__getitem__, reverse=not is_lower)
        count = math.ceil(round(rule.best * len(scores), 6))
        reasons = dict.fromkeys(
            order[count:], f"not among the {'lowest' if is_lower else 'highest'} {100 * rule.best:g} %"
        )
    for row, score in enumerate(scores):
        if rule.at_least is not None and score < rule.at_least:
            reasons[row] = f"{column} below {rule.at_least:g}"
        elif rule.at_most is not None and score > rule.at_most:
            reasons[row] = f"{column} above {rule.at_most:g}"
    return reasons


def _only_score(table: Table) -> str:
    columns = (
        ["score"]
        if "score" in table
        else [name for name in table.header if name and column_key(name) not in _NOT_SCORES]
    )
    if len(columns) != 1:
        raise FileError(
            table.path, f"has the columns {', '.join(table.header[:12])}; choose one with --column"
        )
    return columns[0]
