import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from enhtorch.cli import common, process
from enhtorch.errors import InputError
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.parquet import Parquet
from enhtorch.io.paths import Found, read_list, refuse_inputs
from enhtorch.io.tables.documents import SIZE_COLUMNS
from enhtorch.io.tables.inputs import inputs_of, recording_inputs
from enhtorch.io.tables.results import STYLES, ResultWriter, earlier_settings, result_writer
from enhtorch.io.urls import is_url
from enhtorch.metrics.registry import build_metric, build_metrics
from enhtorch.runtime.progress import progress

if TYPE_CHECKING:
    from enhtorch.jobs.score.files import FileScorer
    from enhtorch.jobs.score.jobs import JobSource
    from enhtorch.jobs.score.maps import MapPlaces
    from enhtorch.jobs.score.summary import Summary


class _Plan(NamedTuple):
    writer: ResultWriter
    summary: "Summary"
    files: list[Found]
    folders: list[str]
    source: "JobSource"
    maps: "MapPlaces | None"


@click.command(short_help="Score images.")
@click.argument("paths", nargs=-1)
@click.option(
    "--files-from",
    type=click.File("rb"),
    help="Read more paths, one a line, from this file. - is standard input.",
)
@click.option("--output", type=common.FILE, help="Write the table here, not to standard output.")
@click.option(
    "--format",
    "style",
    type=click.Choice(STYLES),
    help="The table's format.  [default: by --output's ending, or else csv]",
)
@common.metric("biqme; with --explain, biqme-plus")
@click.option(
    "--explain",
    is_flag=True,
    help="Add the faults and a verdict: by the first of biqme-deep and biqme-plus among the metrics, "
    "or else by biqme-plus. --report implies it.",
)
@click.option("--weights", help="A weights file to use instead of the shipped model.")
@click.option(
    "--backbone",
    help="For biqme-deep and biqme-tone: a folder with their backbone.  [default: the Hugging Face hub]",
)
@click.option(
    "--half",
    is_flag=True,
    help="Run the backbone in 16 bits: bfloat16 on a CPU that has it, and else float16.",
)
@click.option("--features", "with_features", is_flag=True, help="Add a column for each feature.")
@click.option("--sizes", is_flag=True, help="Add the columns width and height.")
@click.option("--reference", help="The original: one image, or a folder that is matched by name.")
@click.option("--source", help="The enhancer's input, for LOE and Artefacts: one image, or a folder.")
@click.option(
    "--maps", type=common.FOLDER, help="With --metric artefacts: draw each image's map in this folder."
)
@click.option(
    "--signatures", type=common.FILE, help="Signatures of the originals, from `enhtorch signature`."
)
@click.option("--image-column", help="The Parquet column to score, if several hold images.")
@common.name_encoding
@click.option("--histogram", type=common.FILE, help="Draw the scores' histogram here.")
@click.option("--sheet", type=common.FILE, help="Draw the best and worst images here.")
@common.options(
    common.report,
    common.short_side,
    common.keep_bars,
    common.lower_is_better,
    common.protocol,
    common.resume,
    common.overwrite,
    common.reading,
    common.device,
    common.workers,
)
@click.option(
    "--batch-megapixels",
    type=click.FloatRange(0, 1e6),
    help="The size of a batch.  [default: 1.6 on a CPU; on a GPU, by its free memory]",
)
@click.option(
    "--compile", "compiled", is_flag=True, help="Use torch.compile. Each new size takes time to compile."
)
def score(**options: Any) -> None:
    """Score the images in PATHS, and write a row for each: path, score, error.

    PATHS are files, folders, and tar, zip or Parquet files. They may be URLs, and patterns such as
    'part-{000..999}.tar'. Under torchrun, the processes share the work and write one table.
    """
    process.prepare()
    from enhtorch.jobs.score import distributed
    from enhtorch.runtime.workers import worker_count

    common.check_restart(options["resume"], options["overwrite"])
    scorer = _scorer(options)
    scorer.describes_inputs = True
    with distributed.process_group() as rank:
        if rank:
            scorer.workers = worker_count(options["workers"])
            for _ in distributed.shared_rows(scorer, []) if distributed.from_all(False)[0] else ():
                pass
            return
        plan = None
        try:
            plan = _plan(scorer, options)
        finally:
            # This runs after an error too, so that the other ranks also end.
            distributed.from_all(plan is not None)
        _run(scorer, plan, options["workers"], options["resume"])
    common.say(plan.summary)
    _draw(scorer, plan.summary, options)
    sys.exit(1 if plan.summary.failed else 0)


def _scorer(options: dict[str, Any]) -> "FileScorer":
    import torch

    from enhtorch.jobs.score.measures import explainer_among
    from enhtorch.runtime.devices import half_precision, pick_device

    explains, weights = options["explain"] or options["report"], options["weights"]
    names = list(dict.fromkeys(options["names"])) or ["biqme-plus" if explains and not weights else None]
    settings = {
        name: options[name]
        for name in ("weights", "short_side", "channel", "crop_border", "match_mean", "backbone")
    }
    # A run from a release that knew nothing of bars goes on as it began.
    earlier = earlier_settings(options["output"]) if options["resume"] else {}
    settings["keep_bars"] = options["keep_bars"] or bool(earlier and "ignore_bars" not in earlier)
    if options["half"]:
        began_in = [dtype for dtype in (torch.float16, torch.bfloat16) if str(dtype) in str(earlier)]
        settings["backbone_dtype"] = (began_in or [half_precision(pick_device(options["device"]))])[0]
    if options["maps"] and "artefacts" not in names:
        raise InputError("--maps draws the maps of --metric artefacts, so it needs that")
    if len(names) > 1 and weights:
        raise InputError("--weights replaces one model, so it takes at most one --metric")
    if names == [None]:
        metrics = build_metrics([build_metric(**settings)], options["lower_is_better"])
    else:
        metrics = build_metrics(names, options["lower_is_better"], **settings)
    metrics = metrics if len(names) > 1 else dict(zip(["score"], metrics.values()))
    has_features = any("features" in metric.column_names(label) for label, metric in metrics.items())
    if options["with_features"] and not has_features:
        raise InputError(f"--features is for learned metrics; {names[0]} has none")
    explainer = explainer_among(metrics, settings["keep_bars"]) if explains else None
    return common.file_scorer(metrics, options, explainer=explainer, with_features=options["with_features"])


def _models(scorer: "FileScorer", as_fingerprints: bool = False) -> str:
    return ", ".join(
        (metric.fingerprint() if as_fingerprints else metric.title())
        + f" ({metric.protocol})" * bool(metric.protocol)
        for metric in scorer.measures.metrics.values()
    )


def _plan(scorer: "FileScorer", options: dict[str, Any]) -> _Plan:
    """Check the call, and find the files that have no row yet."""
    from enhtorch.jobs.reports.figures import check_figure_path
    from enhtorch.jobs.score.jobs import Done, JobSource
    from enhtorch.jobs.score.maps import MapPlaces
    from enhtorch.jobs.score.references import Matcher
    from enhtorch.jobs.score.summary import Summary

    measures, listed, output = scorer.measures, options["files_from"], options["output"]
    matcher = Matcher(measures.metrics, options["reference"], options["signatures"], options["source"])
    pictures = [options["histogram"], options["sheet"], options["report"]]
    if options["resume"] and output is None:
        raise InputError("--resume needs --output, the table to go on with")
    if options["histogram"]:
        check_figure_path(options["histogram"])
    paths = [*options["paths"], *(read_list(listed) if listed else ())]
    files = common.listed_images(paths, options["maps"], archives=True)
    for found in files:  # If a column must be chosen, say so before any work is done.
        if (
            archive_ending(found.path) == ".parquet"
            and not options["image_column"]
            and not is_url(found.path)
        ):
            _check_column(Parquet(found.path))
    others = [options["weights"], options["signatures"], getattr(listed, "name", None), *matcher.files]
    beside = [Found(str(path)) for path in others if path]
    refuse_inputs([output, *pictures], files + beside)
    maps = options["maps"] and MapPlaces(options["maps"], files, beside)
    pictures += maps.places.values() if maps else ()
    if len(named := [path.absolute() for path in (output, *pictures) if path]) > len(set(named)):
        raise InputError("two outputs have the same name")

    settings: dict[str, Any] = {"model": _models(scorer, as_fingerprints=True), "reference": matcher.original}
    settings |= {name: options[name] for name in ("short_side", "as_stored", "name_encoding", "image_column")}
    settings["ignore_bars"] = measures.ignores_bars or None
    settings |= {name: options[name] and str(Path(options[name]).absolute()) for name in ("source", "maps")}
    explained = measures.explainer is not None
    columns = ["path", *measures.table_columns, *SIZE_COLUMNS * options["sizes"]]
    writer = result_writer(output, columns, settings, options["style"], options["resume"])
    signs = {name: 1 if metric.higher_is_better else -1 for name, metric in measures.metrics.items()}
    writer.notes = {"lower_is_better": [name for name, sign in signs.items() if sign < 0]}
    summary, done = Summary(signs, explained), Done()
    folders = sorted({found.root for found in files if found.root})
    common.hold(output)
    if options["resume"]:
        for row in writer.earlier_rows():
            done.add(row["path"])
            summary.add(row)
        for entry in inputs_of(output).entries():
            if "archive" in entry:
                done.add_if_whole(entry)
        files = [found for found in files if not done.has_all_of(found.path)]
        left = (
            f"{len(files)} to score"
            if not _has_archives(files)
            else "going through the archives for the rest"
        )
        common.say(f"resuming: {summary.extremes.count + summary.failed} rows kept, {left}")
    elif not options["overwrite"]:
        writer.refuse_to_replace()
        common.refuse_existing(pictures)
    common.say(f"model: {_models(scorer)}, on {scorer.device}")
    source = JobSource(
        matcher.job, done, scorer.max_pixels, options["name_encoding"], options["image_column"]
    )
    return _Plan(writer, summary, files, folders, source, maps)


def _check_column(file: Parquet) -> None:
    try:
        is_ambiguous = len(file.image_columns()) > 1
    except Exception:  # A damaged file gets a row.
        return
    if is_ambiguous:
        next(file.members(), None)  # This raises the error that names the choices.


def _has_archives(files: list[Found]) -> bool:
    return any(archive_ending(found.path) for found in files)


def _run(scorer: "FileScorer", plan: _Plan, workers: int | None, resume: bool) -> None:
    from enhtorch.jobs.score import distributed
    from enhtorch.jobs.score.loading import CHECKSUM
    from enhtorch.runtime.first_use import plain_torch_if_short
    from enhtorch.runtime.workers import worker_count

    count = None if _has_archives(plan.files) else len(plan.files)
    scorer.workers = worker_count(workers, None if count is None else count // 4)
    with (
        plan.writer,
        recording_inputs(plan.writer.table, goes_on=resume) as record,
        plain_torch_if_short(plan.files, scorer.device),
    ):
        plan.source.record = record
        for folder in plan.folders:
            record({"folder": folder})
        jobs = plan.source.jobs(plan.files)
        jobs = plan.maps.added_to(jobs) if plan.maps else jobs
        for row in progress(distributed.shared_rows(scorer, jobs), count):
            if CHECKSUM in row:
                record({"image": row["path"], "crc32": row[CHECKSUM]})
            plan.writer.write(row)
            plan.summary.add(row)
    if skipped := plan.source.skipped:
        kinds = ", ".join(f"{n} {ending}" for ending, n in skipped.most_common(8))
        common.say(f"skipped {skipped.total()} other files, not read, in archives: {kinds}")


def _draw(scorer: "FileScorer", summary: "Summary", options: dict[str, Any]) -> None:
    from enhtorch.jobs.reports import scores as pictures
    from enhtorch.jobs.reports.thumbnails import Reading

    reading = Reading(scorer.as_stored, scorer.max_pixels)
    if options["histogram"]:
        pictures.draw_histogram(options["histogram"], summary, f"{summary.leading}, by {_models(scorer)}")
    if options["sheet"]:
        pictures.draw_sheet(options["sheet"], summary, reading)
    if options["report"]:
        pictures.write_report(options["report"], summary, _models(scorer), reading)
