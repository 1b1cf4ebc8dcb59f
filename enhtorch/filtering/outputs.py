"""Writing a plan: as one dataset, or as a mirror of its sources. Each appears whole or not at all."""

import contextlib
import os
import shutil
import sqlite3
from collections.abc import Iterator
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import IO

from enhtorch.errors import FileError
from enhtorch.filtering.copying import Copy
from enhtorch.filtering.planning import Plan
from enhtorch.filtering.rules import Rule
from enhtorch.filtering.sources import Source
from enhtorch.filtering.writing import FolderWriter, Writer, writing_tar, writing_zip
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.parquet import Parquet
from enhtorch.io.journal import Journal
from enhtorch.io.locks import hidden_beside
from enhtorch.io.tables.inputs import checksum
from enhtorch.runtime.progress import progress

FORMAT = "enhtorch-mirror"
FORMAT_VERSION = 1


def workshop_of(output: Path) -> Path:
    return hidden_beside(output, ".partial")


def mirror_record(output: Path) -> Journal:
    output = output.resolve()
    return Journal(output.with_name(f"{output.name}.mirror.jsonl"), FORMAT, FORMAT_VERSION, "inputs")


@contextlib.contextmanager
def workshop(output: Path) -> Iterator[Path]:
    """Yield the folder for unfinished work. The caller holds the output, so an old one is a killed run's."""
    folder = workshop_of(output)
    try:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        yield folder
    except (OSError, sqlite3.OperationalError) as error:
        raise FileError(output, f"cannot be written: {getattr(error, 'strerror', None) or error}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_merged(plan: Plan, output: Path) -> list[str]:
    """Write one dataset in the form that the name's ending says, and return what was left out."""
    partial, seen = plan.ledger.path.with_name("output"), bytearray(plan.ledger.count() + 1)
    with _writer(partial, archive_ending(output.name), plan.sources) as writer:
        left_out = [name for source in plan.sources for name in Copy(plan, source, writer, seen, False).run()]
    partial.replace(output.resolve())
    return left_out


def write_mirror(plan: Plan, output: Path, rule: Rule, workers: int, resume: bool) -> list[str]:
    """Write each source under `output` in its own format, and return what was left out."""
    seen, record = bytearray(plan.ledger.count() + 1), mirror_record(output)
    with plan.table.open("rb") as table:
        run = {"table": checksum(table), "rule": _described(rule)}
    goes_on = resume and output.exists()
    finished = _finished(record, run, output) if goes_on else {}

    def copy(job: tuple[int, Source]) -> tuple[Source, Path, list[str]]:
        source, partial = job[1], plan.ledger.path.with_name(f"output-{job[0]}")
        ending = None if source.is_folder else archive_ending(source.name)
        with _writer(partial, ending, [source]) as writer:
            return source, partial, Copy(plan, source, writer, seen, True).run()

    jobs = list(enumerate(source for source in plan.sources if source.name not in finished))
    with record.writing(goes_on) as note, ThreadPool(workers) as threads:
        note(run)
        for source, partial, left_out in progress(threads.imap_unordered(copy, jobs), len(jobs)):
            note({"input": source.name, "left_out": left_out})
            (output / source.name).parent.mkdir(parents=True, exist_ok=True)
            partial.rename(output / source.name)
            finished[source.name] = left_out
    return [name for source in plan.sources for name in finished[source.name]]


def _described(rule: Rule) -> dict[str, object]:
    parts = vars(rule) | {"without": sorted(rule.without), "where": sorted(map(str, rule.where))}
    return {
        name: value
        for name, value in parts.items()
        if value is not None and value is not False and value != []
    }


def _finished(record: Journal, run: dict[str, object], output: Path) -> dict[str, list[str]]:
    """Return what each source that an earlier run finished has left out."""
    entries = list(record.entries())
    if not entries:
        raise FileError(output, f"cannot be resumed without {record.path.name}, which records its rule")
    if entries[0] != run:
        changed = (
            "another table"
            if entries[0].get("table") != run["table"]
            else f"the rule {entries[0].get('rule')}"
        )
        raise FileError(output, f"was begun with {changed}; use the same, or another output")
    return {
        entry["input"]: entry["left_out"]
        for entry in entries
        if "input" in entry and (output / entry["input"]).exists()
    }


@contextlib.contextmanager
def _writer(path: Path, ending: str | None, sources: list[Source]) -> Iterator[Writer]:
    if ending is None:
        yield FolderWriter(path)
        return
    with path.open("wb") as file:
        if ending == ".parquet":
            writing = _parquet_writer(file, path.with_name(f"{path.name}-cells"), sources)
        else:
            writing = writing_zip(file) if ending in (".zip", ".cbz") else writing_tar(file, ending)
        with writing as writer:
            yield writer
        file.flush()
        os.fsync(file.fileno())


def _parquet_writer(
    file: IO[bytes], scratch: Path, sources: list[Source]
) -> contextlib.AbstractContextManager[Writer]:
    from enhtorch.filtering.to_parquet import copying_rows, writing_columns

    tables = [source.container for source in sources if isinstance(source.container, Parquet)]
    if len(tables) < len(sources):
        return writing_columns(file, scratch)
    schema = tables[0].schema()
    for table in tables[1:]:
        if table.schema() != schema:
            raise FileError(
                table.path,
                "has other columns than the first shard, so one file cannot hold both; use --mirror",
            )
    return copying_rows(file, schema)
