"""The record of a mirror's progress: its table and rule, and a report for each input that is in place."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

from enhtorch.errors import FileError
from enhtorch.io.containers.conventions import Pairs
from enhtorch.io.journal import Entry, Journal
from enhtorch.io.tables.inputs import checksum
from enhtorch.jobs.filter.copying import Report
from enhtorch.jobs.filter.rules import Rule

FORMAT = "enhtorch-mirror"
FORMAT_VERSION = 1


def mirror_record(output: Path) -> Journal:
    output = output.resolve()
    return Journal(output.with_name(f"{output.name}.mirror.jsonl"), FORMAT, FORMAT_VERSION, "inputs")


class Progress:
    """What an earlier run has finished, if this one resumes it.

    Attributes:
        pairs: the paired folders that this run must use. A run from a release without pairs has none.
        reports: by the name of each finished input.
    """

    def __init__(self, output: Path, table: Path, rule: Rule, pairs: Pairs, resume: bool) -> None:
        self._journal, self._goes_on = mirror_record(output), resume and output.exists()
        with table.open("rb") as file:
            self._run: Entry = {
                "table": checksum(file),
                "rule": _described(rule),
                "pairs": [*map(list, pairs)],
            }
        self.pairs, self.reports = pairs, dict[str, Report]()
        if self._goes_on:
            self._read(output)

    def _read(self, output: Path) -> None:
        if not (entries := list(self._journal.entries())):
            raise FileError(
                output, f"cannot be resumed without {self._journal.path.name}, which records its rule"
            )
        if "pairs" not in entries[0]:
            self.pairs = ()
            del self._run["pairs"]
        for key in (key for key in self._run if entries[0].get(key) != self._run[key]):
            changed = "another table" if key == "table" else f"the {key} {entries[0].get(key)}"
            raise FileError(output, f"was begun with {changed}; use the same, or another output")
        for entry in (entry for entry in entries if "input" in entry):
            facts = {name: entry[name] for name in ("left_out", "notes", "files", "samples") if name in entry}
            kept, dropped = (Counter[str](entry.get(name)) for name in ("kept_classes", "dropped_classes"))
            self.reports[entry["input"]] = Report(**facts, kept_classes=kept, dropped_classes=dropped)

    @contextlib.contextmanager
    def writing(self) -> Iterator[Callable[[str, Report], None]]:
        with self._journal.writing(self._goes_on) as write:
            write(self._run)
            yield lambda name, report: write({"input": name, **vars(report)})


def _described(rule: Rule) -> dict[str, object]:
    parts = vars(rule) | {"without": sorted(rule.without), "where": sorted(map(str, rule.where))}
    return {
        name: value
        for name, value in parts.items()
        if value is not None and value is not False and value != []
    }
