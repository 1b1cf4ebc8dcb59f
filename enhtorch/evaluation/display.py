"""The result of `evaluate` as text."""

from collections.abc import Sequence
from typing import Any

from enhtorch.evaluation.statistics import FIGURES
from enhtorch.io.text import printable

_TITLES = [name.upper() for name in FIGURES]


def aligned(rows: Sequence[Sequence[Any]]) -> str:
    """Format rows as columns of text. The first column is flush left, and the others flush right."""
    cells = [
        ["-" if c is None else f"{c:.4f}" if isinstance(c, float) else printable(str(c)) for c in r]
        for r in rows
    ]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join(
        "  ".join([r[0].ljust(widths[0]), *map(str.rjust, r[1:], widths[1:])]).rstrip() for r in cells
    )


def _figures(result: dict[str, Any]) -> list[Any]:
    return [result[name] for name in FIGURES]


def describe(results: dict[str, dict[str, Any]]) -> str:
    first = next(iter(results.values()))
    if "tables" not in first:
        return _one_table(results)
    parts = [
        f"== {printable(label)}\n"
        + _one_table({name: result["tables"][label] for name, result in results.items()})
        for label in first["tables"]
    ]
    for mean in ("direct_mean", "weighted_mean"):
        rows = [[name, *_figures(result[mean])] for name, result in results.items()]
        parts.append(f"== {mean.replace('_', ' ')}\n" + aligned([["", *_TITLES], *rows]))
    return "\n\n".join(parts)


def _one_table(results: dict[str, dict[str, Any]]) -> str:
    rows: list[list[Any]] = [["", "rows", *_TITLES, "SRCC, 95 %", "SRCC per scene"]]
    for name, result in results.items():
        interval = "{:.3f} to {:.3f}".format(*result["intervals"]["srcc"]) if "intervals" in result else None
        rows.append([name, result["rows"], *_figures(result), interval, result.get("scene_srcc")])
    parts = [aligned(rows)]
    for name, result in results.items():
        if result["srcc"] is not None and result["srcc"] < 0:
            parts.append(f"{name} falls as the ratings rise. If it is meant to, add --lower-is-better.")
        if unranked := [scene for scene, value in result.get("scenes", {}).items() if value is None]:
            parts.append(
                f"{name}: {len(unranked)} scenes have one row or equal values, and so no SRCC per scene."
            )
        if "distortions" in result:
            kinds = [
                [k, d["rows"], *_figures(d), d["partial_srocc"]] for k, d in result["distortions"].items()
            ]
            parts.append(aligned([[f"{name} by distortion", "rows", *_TITLES, "partial SRCC"], *kinds]))
    if tested := [name for name, result in results.items() if "f_test" in result]:
        verdicts = [[name, *(results[name]["f_test"].get(other) for other in tested)] for name in tested]
        parts.append(aligned([["F-test (1: the row is better)", *tested], *verdicts]))
    return "\n\n".join(parts)
