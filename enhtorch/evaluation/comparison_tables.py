"""The result of a comparison as text, CSV, Markdown, LaTeX or a page."""

import json
import os
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from enhtorch.evaluation.display import aligned
from enhtorch.evaluation.standings import LEGEND, SIGNIFICANT, Standing
from enhtorch.io.images.heat_maps import COLOURS, FULL_SCALE
from enhtorch.io.tables.documents import Row
from enhtorch.io.tables.results import encode_table
from enhtorch.io.text import decimals_for, printable
from enhtorch.jobs.reports import pages
from enhtorch.jobs.reports.artefacts import damage_cards
from enhtorch.jobs.reports.thumbnails import Reading, thumbnails
from enhtorch.metrics.registry import METRICS

Results = Mapping[str, Mapping[str, Standing]]
_HEADER = ("", "mean", "95 % interval", "wins", "p against the best")
_PICTURE_BYTES = 15_000_000  # A page of this size can still be sent by mail.
_MOST_PICTURES = 600  # A browser shows this many without delay.
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_BEYOND_LATEX = "[^ -~À-ÏÑ-Ýß-ïñ-ýÿ]"  # pdflatex may be unable to print these characters without a package.
_IF_ALONE = (
    r"\ifdefined\section\else\documentclass{article}\textwidth=19cm\hoffset=-3cm"
    r"\def\enhtorchend{\end{document}}\begin{document}\fi"
)


def _rows(standings: Mapping[str, Standing]) -> list[list[str]]:
    style = f".{decimals_for((standing['mean'] for standing in standings.values()), 4)}f"
    return [
        [
            _name(standing),
            format(standing["mean"], style),
            " to ".join(format(end, style) for end in standing["interval"] or ()) or "-",
            "-" if standing["baseline"] else str(standing["wins"]),
            _against_the_best(standing),
        ]
        for standing in standings.values()
    ]


def _name(standing: Standing) -> str:
    return f"{standing['name']} (the input)" if standing["baseline"] else standing["name"]


def _against_the_best(standing: Standing) -> str:
    if standing["best"] or standing["p"] is None:
        return "best" if standing["best"] else "-"
    is_ahead = standing["p"] < SIGNIFICANT and not standing["significantly_worse"]
    return f"{standing['p']:.2g}" + ", in its favour" * is_ahead


def _about(standings: Mapping[str, Standing]) -> str:
    """Return a column's direction and protocol."""
    first = next(iter(standings.values()))
    direction = "higher is better" if first["higher_is_better"] else "lower is better"
    return "; ".join(filter(None, [direction, first["protocol"]]))


def _text(results: Results, notes: Sequence[str]) -> str:
    tables = (
        f"{printable(metric)} ({_about(standings)})\n{aligned([_HEADER, *_rows(standings)])}"
        for metric, standings in results.items()
    )
    return "\n\n".join([*tables, *notes])


def _csv(results: Results, notes: Sequence[str]) -> str:
    rows = [
        {
            "metric": metric,
            "method": method,
            **standing,
            **dict(zip(("low", "high"), standing["interval"] or ())),
        }
        for metric, standings in results.items()
        for method, standing in standings.items()
    ]
    columns = ("metric", "method", "mean", "low", "high", "wins", "scenes", "best", "p")
    table = encode_table(
        rows, (*columns, "higher_is_better", "protocol", "name", "significantly_worse", "baseline")
    )
    return table.decode("utf-8", "surrogateescape").rstrip("\n")


class _Markup(NamedTuple):
    escape: Callable[[str], str]
    places: tuple[str, str]  # These mark the best and the second best.
    arrows: tuple[str, str]  # These say that lower is better, and that higher is.
    dagger: str


def _cells(standings: list[Standing], markup: _Markup) -> list[str]:
    """Format one metric's means. Those that print alike share a place, and a baseline has none."""
    means = [standing["mean"] for standing in standings]
    largest = max(map(abs, means))
    decimals = decimals_for(means, 3 if largest < 10 else 2 if largest < 100 else 1)
    texts = [f"{mean:.{decimals}f}" for mean in means]
    competing = {text for text, standing in zip(texts, standings) if not standing["baseline"]}
    places = dict(zip(sorted(competing, key=float, reverse=standings[0]["higher_is_better"]), markup.places))
    return [
        text
        if standing["baseline"]
        else places.get(text, "{}").format(text)
        + markup.dagger * (not standing["best"] and not standing["significantly_worse"])
        for text, standing in zip(texts, standings)
    ]


def _for_a_paper(
    results: Results, notes: Sequence[str], markup: _Markup
) -> tuple[list[list[str]], list[str]]:
    """Return a row for each method under a header, and the notes below them."""

    def label(text: str) -> str:
        return markup.escape(" ".join(printable(text).splitlines()))

    names = [_name(standing) for standing in next(iter(results.values())).values()]
    columns, protocols = [["Method", *map(label, names)]], dict[str, list[str]]()
    for metric, standings in results.items():
        first, title = next(iter(standings.values())), METRICS[metric].title if metric in METRICS else metric
        header = f"{label(title)} {markup.arrows[first['higher_is_better']]}"
        columns.append([header, *_cells(list(standings.values()), markup)])
        protocols.setdefault(first["protocol"], []).append(title)
    below = [
        f"Means of {first['scenes']} images. Bold: the best. Underlined: the second.",
        f"{markup.dagger} Not significantly worse than the best (Wilcoxon, Holm).",
        *(label(f"{', '.join(titles)}: {protocol}.") for protocol, titles in protocols.items() if protocol),
        *map(label, notes),
    ]
    return [list(row) for row in zip(*columns)], below


def _markdown(results: Results, notes: Sequence[str]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|&~$])", r"\\\1", text)

    (header, *rows), notes = _for_a_paper(
        results, notes, _Markup(escape, ("**{}**", "<ins>{}</ins>"), ("↓", "↑"), "†")
    )
    lines = (f"| {' | '.join(row)} |" for row in (header, ["---", *["---:"] * len(results)], *rows))
    return "\n".join([*lines, "", *notes])


def _latex(results: Results, notes: Sequence[str]) -> str:
    """Return LaTeX that needs no package. It is a tabular inside a document, and a document on its own."""

    def escape(text: str) -> str:
        text = re.sub(r"[\\~^<>|\[*&%$#_{}]", lambda mark: _LATEX.get(mark[0], f"\\{mark[0]}"), text)
        return re.sub(
            _BEYOND_LATEX, lambda letter: f"(U+{ord(letter[0]):04X})", unicodedata.normalize("NFC", text)
        )

    places, arrows = (r"\textbf{{{}}}", r"\underline{{{}}}"), (r"$\downarrow$", r"$\uparrow$")
    table, notes = _for_a_paper(results, notes, _Markup(escape, places, arrows, r"$^\dagger$"))
    header, *rows = (" & ".join(row) + r" \\" for row in table)
    below = (rf"\multicolumn{{{len(results) + 1}}}{{l}}{{\footnotesize {note}}} \\" for note in notes)
    start = rf"\begin{{tabular}}{{l{'r' * len(results)}}}"
    lines = [start, r"\hline", header, r"\hline", *rows, r"\hline", *below, r"\end{tabular}"]
    return "\n".join([_IF_ALONE, *lines, r"\csname enhtorchend\endcsname"])


FORMATS: dict[str, Callable[[Results, Sequence[str]], str]] = {
    "table": _text,
    "json": lambda results, notes: json.dumps(results, indent=1),
    "csv": _csv,
    "markdown": _markdown,
    "latex": _latex,
}


def write_report(
    path: str | os.PathLike[str],
    results: Results,
    notes: Sequence[str],
    scenes: Mapping[str, Mapping[str, Row]],
    originals: tuple[Mapping[str, str], Mapping[str, str]],
    reading: Reading,
) -> None:
    """Write the tables, and as many scenes as fit. `originals` has each scene's input, and its truth."""
    (leading, methods), names = next(iter(results.items())), list(scenes)
    inputs, truths = originals
    has_baseline = any(standing["baseline"] for standing in methods.values())  # It shows the inputs.
    mapped = [key for key in methods if "artefacts" in results and not methods[key]["baseline"]]

    def rows_of(scene: str) -> list[list[pages.Card]]:
        """Return a row of cards for each method that has a map, after one row of all other pictures."""
        rows = scenes[scene]
        entries = {key: (row["path"], row[leading], _name(methods[key])) for key, row in rows.items()}
        first = [(inputs[scene], None, "the input")] if inputs and not has_baseline else []
        last = [(truths[scene], None, "the truth")] if truths else []
        listed = [*first, *entries.values(), *last]
        small = thumbnails([entry[0] for entry in listed], reading)
        cards = {entry: pages.Card(pages.data_url(small[entry[0]]), *entry) for entry in listed}
        damage = {
            entries[key]: damage_cards(rows[key]["path"], inputs[scene], rows[key]["artefacts"], reading)
            for key in mapped
        }
        others = [card for entry, card in cards.items() if entry not in damage]
        return [others, *([cards[entry], *beside] for entry, beside in damage.items())]

    pictures = len(methods) + (bool(inputs) and not has_baseline) + bool(truths) + 3 * len(mapped)
    count = min(len(names), max(1, _MOST_PICTURES // pictures))
    shown, size = {}, 0
    for scene in (names[i] for i in np.linspace(0, len(names) - 1, count).round().astype(int)):
        rows = rows_of(scene)
        if (size := size + sum(len(card.picture) for row in rows for card in row)) > _PICTURE_BYTES:
            break
        shown[scene] = rows
    tables = {
        f"{metric} ({_about(standings)})": (_HEADER, _rows(standings))
        for metric, standings in results.items()
    }
    pages.write_page(
        path,
        "compare.html",
        methods=methods,
        count=len(names),
        legend=LEGEND,
        tables=tables,
        notes=notes,
        leading=leading,
        scenes=shown,
        scale=mapped and {"colours": COLOURS, "full": FULL_SCALE},
    )
