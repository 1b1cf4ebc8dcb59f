"""Writing a plan: as one dataset, a mirror of its sources or a list. Each appears whole or not at all."""

import contextlib
import os
import shutil
import sqlite3
import warnings
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import IO

from enhtorch.errors import FileError
from enhtorch.io.atomic import writing_whole
from enhtorch.io.containers.archives import archive_ending, open_archive
from enhtorch.io.containers.class_labels import classes_of
from enhtorch.io.containers.parquet import Parquet
from enhtorch.io.locks import hidden_beside
from enhtorch.jobs.filter.copying import Copy, Report
from enhtorch.jobs.filter.planning import Plan
from enhtorch.jobs.filter.progress import Progress
from enhtorch.jobs.filter.sources import Source
from enhtorch.jobs.filter.writing import FolderWriter, Writer, writing_tar, writing_zip
from enhtorch.runtime.progress import progress


def temporary_folder_of(output: Path) -> Path:
    return hidden_beside(output, ".partial")


@contextlib.contextmanager
def temporary_folder(output: Path) -> Iterator[Path]:
    """Yield the folder for unfinished work. The caller holds the output, so an old one is a killed run's."""
    folder = temporary_folder_of(output)
    try:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        yield folder
    except (OSError, sqlite3.OperationalError) as error:
        raise FileError(output, f"cannot be written: {getattr(error, 'strerror', None) or error}") from error
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def write_list(plan: Plan, output: Path) -> list[Report]:
    """Write the table's paths of the kept samples, in its order."""
    ending = b"\n"
    if any(b"\n" in path or b"\r" in path for path in plan.ledger.kept_paths()):
        warnings.warn(f"{output}: a path holds a line break, so each ends with NUL instead", stacklevel=1)
        ending = b"\0"
    words = (path for path in plan.ledger.kept_paths() if b"." not in path and b"/" not in path)
    if word := next((word for word in words if not os.path.lexists(word)), None):
        shown = word.decode(errors="replace")
        warnings.warn(
            f"{plan.table}: {shown!r} names no file; if its row is a total, delete it", stacklevel=1
        )
    with writing_whole(output.resolve()) as file:
        file.writelines(path + ending for path in plan.ledger.kept_paths())
    return []


def write_merged(plan: Plan, output: Path) -> list[Report]:
    """Write one dataset in the form that the name's ending says."""
    partial, seen = _partial(plan, "output", output.name), bytearray(plan.ledger.count() + 1)
    with _writer(partial, plan, plan.sources) as writer:
        reports = [Copy(plan, source, writer, seen, False).run() for source in plan.sources]
    _check(partial, output, reports, plan.ledger.fates()[None])
    partial.replace(output.resolve())
    return reports


def write_mirror(plan: Plan, output: Path, done: Progress, workers: int) -> list[Report]:
    """Write each source under `output` in its own format. A failure keeps the sources that are finished."""
    seen, places = bytearray(plan.ledger.count() + 1), {output / source.name for source in plan.sources}
    kept = {source.name: source.kept_in(plan.ledger) for source in plan.sources}
    reports = {
        name: report
        for name, report in done.reports.items()
        if name in kept and _is_in_place(output / name, report, kept[name], places)
    }

    def copy(number: int, source: Source) -> None:
        partial = _partial(plan, f"output-{number}", "" if source.is_folder else source.name)
        with _writer(partial, plan, [source]) as writer:
            report = Copy(plan, source, writer, seen, True).run()
        _check(partial, output / source.name, [report], kept[source.name])
        _move(partial, output / source.name)
        note(source.name, report)
        reports[source.name] = report

    jobs = [(number, source) for number, source in enumerate(plan.sources) if source.name not in reports]
    with done.writing() as note, ThreadPoolExecutor(workers) as threads:
        try:
            for are_folders in (True, False):  # An archive may lie in one of the folders.
                started = [threads.submit(copy, *job) for job in jobs if job[1].is_folder == are_folders]
                for finished in progress(as_completed(started), len(started)):
                    finished.result()
        finally:
            threads.shutdown(cancel_futures=True)
    return [reports[source.name] for source in plan.sources]


def _partial(plan: Plan, stem: str, name: str) -> Path:
    return plan.ledger.path.with_name(stem + (archive_ending(name) or ""))


def _entries_in(path: Path, others: Collection[Path] = ()) -> int:
    """Read an output again, and count its files, or its rows if it is a table. `others` may lie in it."""
    if path.is_dir():
        return sum(Path(folder, name) not in others for folder, _, names in os.walk(path) for name in names)
    container = open_archive(str(path))
    return container.row_count() if isinstance(container, Parquet) else sum(1 for _ in container.members())


def _check(partial: Path, output: Path, reports: list[Report], kept: int) -> None:
    samples, files = sum(report.samples for report in reports), sum(report.files for report in reports)
    wanted, found = samples if partial.suffix == ".parquet" else files, _entries_in(partial)
    if samples != kept or found != wanted:
        counts = f"{samples} of its {kept} samples were written, and {found} of {wanted} entries read back"
        raise FileError(output, f"would be incomplete, and is not written: {counts}")


def _is_in_place(path: Path, report: Report, kept: int, others: Collection[Path]) -> bool:
    """Say whether a finished input's output is whole.

    An earlier release recorded no count of files, so its output must have at least one for each sample.
    """
    try:
        wanted = kept if path.suffix.lower() == ".parquet" else max(kept, report.files)
        return path.exists() and _entries_in(path, others) >= wanted
    except FileError:
        return False


def _move(partial: Path, place: Path) -> None:
    """Move a finished output into place. A folder that a stopped run has left there is filled up."""
    if partial.is_dir() and place.is_dir():
        for entry in partial.iterdir():
            _move(entry, place / entry.name)
    else:
        place.parent.mkdir(parents=True, exist_ok=True)
        partial.replace(place)


@contextlib.contextmanager
def _writer(path: Path, plan: Plan, sources: list[Source]) -> Iterator[Writer]:
    if (ending := archive_ending(path.name)) is None:
        yield FolderWriter(path)
        return
    with path.open("wb") as file:
        if ending == ".parquet":
            writing = _parquet_writer(file, path.with_name(f"{path.name}-cells"), plan, sources)
        else:
            writing = writing_zip(file) if ending in (".zip", ".cbz") else writing_tar(file, ending)
        with writing as writer:
            yield writer
        file.flush()
        os.fsync(file.fileno())


def _parquet_writer(
    file: IO[bytes], scratch: Path, plan: Plan, sources: list[Source]
) -> contextlib.AbstractContextManager[Writer]:
    from enhtorch.jobs.filter.to_parquet import copying_rows, writing_columns

    tables = [source.container for source in sources if isinstance(source.container, Parquet)]
    if len(tables) < len(sources):
        return writing_columns(file, scratch, plan.changes.class_names(), plan.ledger.layout)
    schema = tables[0].schema()
    for table in tables[1:]:
        if (other := table.schema()) != schema or classes_of(other) != classes_of(schema):
            kind = "columns" if other != schema else "names for its class numbers"
            raise FileError(
                table.path,
                f"has other {kind} than {tables[0].path}, so one file cannot hold both; use --mirror",
            )
    return copying_rows(file, schema)
