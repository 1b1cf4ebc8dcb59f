"""The result of a comparison as text, CSV, Markdown, LaTeX or a page."""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from enhtorch.evaluation.display import aligned
from enhtorch.evaluation.standings import LEGEND, Standing
from enhtorch.io.tables.documents import Row
from enhtorch.io.tables.results import encode_table
from enhtorch.io.text import printable
from enhtorch.metrics.registry import METRICS
from enhtorch.plots import pages
from enhtorch.plots.thumbnails import Reading, thumbnails

Results = Mapping[str, Mapping[str, Standing]]
_HEADER = ("", "mean", "95 % interval", "wins", "p against the best")
_PICTURE_BYTES, _MOST_PICTURES = 15_000_000, 600
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_BEYOND_LATEX = "[^ -~À-ÏÑ-Ýß-ïñ-ýÿ]"  # What pdflatex may lack without a package.
_IF_ALONE = (
    r"\ifdefined\section\else\documentclass{article}\textwidth=19cm\hoffset=-3cm"
    r"\def\enhtorchend{\end{document}}\begin{document}\fi"
)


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


def _about(standings: Mapping[str, Standing]) -> str:
    """A column's direction and protocol."""
    first = next(iter(standings.values()))
    direction = "higher is better" if first["higher_is_better"] else "lower is better"
    return "; ".join(filter(None, [direction, first["protocol"]]))


def _text(results: Results) -> str:
    return "\n\n".join(
        f"{printable(metric)} ({_about(own)})\n{aligned([_HEADER, *_rows(own)])}"
        for metric, own in results.items()
    )


def _csv(results: Results) -> str:
    rows = [
        {"metric": metric, "method": method, **s, **dict(zip(("low", "high"), s["interval"] or ()))}
        for metric, own in results.items()
        for method, s in own.items()
    ]
    columns = ("metric", "method", "mean", "low", "high", "wins", "scenes", "best", "p")
    table = encode_table(rows, (*columns, "higher_is_better", "protocol"))
    return table.decode("utf-8", "surrogateescape").rstrip("\n")


class _Markup(NamedTuple):
    escape: Callable[[str], str]
    places: tuple[str, str]  # For the best and the second best.
    arrows: tuple[str, str]  # Down and up.
    dagger: str


def _for_a_paper(results: Results, markup: _Markup) -> tuple[list[list[str]], list[str]]:
    """A row for each method under a header, and the notes below them."""

    def label(text: str) -> str:
        return markup.escape(" ".join(printable(text).splitlines()))

    methods = next(iter(results.values()))
    columns, protocols = [["Method", *map(label, methods)]], dict[str, list[str]]()
    for metric, own in results.items():
        first, title = next(iter(own.values())), METRICS[metric].title if metric in METRICS else metric
        largest = max(abs(s["mean"]) for s in own.values())
        digits = 3 if largest < 10 else 2 if largest < 100 else 1
        means = [f"{s['mean']:.{digits}f}" for s in own.values()]  # Those that print alike share a place.
        places = dict(zip(sorted(set(means), key=float, reverse=first["higher_is_better"]), markup.places))
        cells = [
            places.get(mean, "{}").format(mean) + markup.dagger * ((s["p"] or 0) >= 0.05)
            for mean, s in zip(means, own.values())
        ]
        columns.append([f"{label(title)} {markup.arrows[first['higher_is_better']]}", *cells])
        protocols.setdefault(first["protocol"], []).append(title)
    notes = [f"Means of {first['scenes']} images. Bold: the best. Underlined: the second."]
    notes.append(f"{markup.dagger} Not significantly worse than the best (Wilcoxon, Holm).")
    notes += [
        label(f"{', '.join(titles)}: {protocol}.") for protocol, titles in protocols.items() if protocol
    ]
    return [list(row) for row in zip(*columns)], notes


def _markdown(results: Results) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)

    (header, *rows), notes = _for_a_paper(
        results, _Markup(escape, ("**{}**", "<ins>{}</ins>"), ("↓", "↑"), "†")
    )
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * len(results)], *rows))
    return "\n".join([*lines, "", *notes])


def _latex(results: Results) -> str:
    """It needs no package. Inside a document it is a tabular, and on its own it is a document."""

    def escape(text: str) -> str:
        text = re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda mark: _LATEX.get(mark[0], f"\\{mark[0]}"), text)
        return re.sub(
            _BEYOND_LATEX, lambda letter: f"(U+{ord(letter[0]):04X})", unicodedata.normalize("NFC", text)
        )

    places, arrows = (r"\textbf{{{}}}", r"\underline{{{}}}"), (r"$\downarrow$", r"$\uparrow$")
    table, notes = _for_a_paper(results, _Markup(escape, places, arrows, r"$^\dagger$"))
    header, *rows = (" & ".join(row) + r" \\" for row in table)
    below = (rf"\multicolumn{{{len(results) + 1}}}{{l}}{{\footnotesize {note}}} \\" for note in notes)
    start = rf"\begin{{tabular}}{{l{'r' * len(results)}}}"
    lines = [start, r"\hline", header, r"\hline", *rows, r"\hline", *below, r"\end{tabular}"]
    return "\n".join([_IF_ALONE, *lines, r"\csname enhtorchend\endcsname"])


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
    tables = {f"{metric} ({_about(own)})": (_HEADER, _rows(own)) for metric, own in results.items()}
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
