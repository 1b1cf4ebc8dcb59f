"""The result of a comparison as text, CSV, Markdown, LaTeX or a page."""

import json
import os
import re
from collections.abc import Callable, Mapping

import numpy as np

from enhtorch.evaluation.comparison import LEGEND, Standing
from enhtorch.evaluation.display import aligned
from enhtorch.io.tables.documents import Row
from enhtorch.io.tables.results import encode_table
from enhtorch.io.text import printable
from enhtorch.plots import pages
from enhtorch.plots.thumbnails import Reading, thumbnails

Results = Mapping[str, Mapping[str, Standing]]
_HEADER = ("", "mean", "95 % interval", "wins", "p against the best")
_PICTURE_BYTES, _MOST_PICTURES = 15_000_000, 600
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}


def _rows(standings: Mapping[str, Standing]) -> list[list[str]]:
    return [
        [
            method,
            f"{s['mean']:.4f}",
            "{:.4f} to {:.4f}".format(*s["interval"]) if s["interval"] else "-",
            str(s["wins"]),
            "best" if s["best"] else "-" if s["p"] is None else f"{s['p']:.2g}",
        ]
        for method, s in standings.items()
    ]


def _text(results: Results) -> str:
    return "\n\n".join(aligned([[metric, *_HEADER[1:]], *_rows(own)]) for metric, own in results.items())


def _csv(results: Results) -> str:
    rows = [
        {"metric": metric, "method": method, **s, **dict(zip(("low", "high"), s["interval"] or ()))}
        for metric, own in results.items()
        for method, s in own.items()
    ]
    columns = ("metric", "method", "mean", "low", "high", "wins", "scenes", "best", "p")
    return encode_table(rows, columns).decode("utf-8", "surrogateescape").rstrip("\n")


def _for_a_paper(
    results: Results, escape: Callable[[str], str], bold: str, plus_minus: str, dagger: str
) -> list[list[str]]:
    """A row for each method. The best is bold, and a dagger marks those that the test cannot tell from it."""

    def cell(s: Standing) -> str:
        mean = bold.format(f"{s['mean']:.3f}") if s["best"] else f"{s['mean']:.3f}"
        reach = f" {plus_minus} {s['interval'][1] - s['mean']:.3f}" if s["interval"] else ""
        return f"{mean}{reach}{dagger * ((s['p'] or 0) >= 0.05)} ({s['wins']})"

    def label(text: str) -> str:
        return escape(" ".join(printable(text).splitlines()))

    methods = next(iter(results.values()))
    return [
        ["Method", *map(label, results)],
        *([label(m), *(cell(own[m]) for own in results.values())] for m in methods),
    ]


_CAPTION = "Mean, 95 % interval and (wins). A dagger: not significantly worse than the best, which is bold."


def _markdown(results: Results) -> str:
    header, *rows = _for_a_paper(
        results, lambda text: re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text), "**{}**", "±", "†"
    )
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * len(results)], *rows))
    return "\n".join([*lines, "", _CAPTION])


def _latex(results: Results) -> str:
    def escape(text: str) -> str:
        return re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda mark: _LATEX.get(mark[0], f"\\{mark[0]}"), text)

    table = _for_a_paper(results, escape, r"\textbf{{{}}}", r"$\pm$", r"$^\dagger$")
    header, *rows = (" & ".join(row) + r" \\" for row in table)
    start = rf"\begin{{tabular}}{{l{'r' * len(results)}}}"
    return "\n".join(
        [f"% {_CAPTION}", start, r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    )


FORMATS: dict[str, Callable[[Results], str]] = {
    "table": _text,
    "json": lambda results: json.dumps(results, indent=1),
    "csv": _csv,
    "markdown": _markdown,
    "latex": _latex,
}


def write_report(
    path: str | os.PathLike[str], results: Results, scenes: Mapping[str, Mapping[str, Row]], reading: Reading
) -> None:
    """The tables, and the methods side by side for as many `scenes` as fit."""
    (leading, methods), names = next(iter(results.items())), list(scenes)
    count = min(len(names), max(1, _MOST_PICTURES // len(methods)))
    shown, size = {}, 0
    for scene in (names[i] for i in np.linspace(0, len(names) - 1, count).round().astype(int)):
        small = thumbnails([row["path"] for row in scenes[scene].values()], reading)
        cards = [
            pages.Card(pages.data_url(small[row["path"]]), row["path"], row[leading], method)
            for method, row in scenes[scene].items()
        ]
        if (size := size + sum(len(card.picture) for card in cards)) > _PICTURE_BYTES:
            break
        shown[scene] = cards
    tables = {metric: (_HEADER, _rows(own)) for metric, own in results.items()}
    pages.write_page(
        path,
        "compare.html",
        methods=methods,
        count=len(names),
        legend=LEGEND,
        tables=tables,
        leading=leading,
        scenes=shown,
    )
