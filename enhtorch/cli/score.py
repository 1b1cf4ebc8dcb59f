import os
import sys
from typing import TYPE_CHECKING, Any

import click

from enhtorch.cli import common, process
from enhtorch.errors import InputError
from enhtorch.io.paths import Found, read_list, refuse_inputs
from enhtorch.io.tables.results import ResultWriter
from enhtorch.metrics.names import METRICS, build_metric

if TYPE_CHECKING:
    from enhtorch.scoring.files import FileScorer
    from enhtorch.scoring.summary import Summary


@click.command(short_help="Score images.")
@click.argument("paths", nargs=-1)
@click.option(
    "--files-from", type=click.File("rb"), help="Read more paths, one a line, from this file, or from - ."
)
@click.option("--output", type=common.FILE, help="Write the table here, not to standard output.")
@click.option(
    "--format", "style", type=click.Choice(["csv", "jsonl"]), help="[default: jsonl for .jsonl, else csv]"
)
@click.option("--metric", type=click.Choice(METRICS), help="[default: biqme]")
@click.option("--weights", help="A weights file to use instead of the shipped model.")
@click.option("--features", "with_features", is_flag=True, help="Add a column for each feature.")
@click.option("--reference", help="The original: one image, or a folder that is matched by name.")
@click.option(
    "--signatures", type=common.FILE, help="Signatures of the originals, from `enhtorch signature`."
)
@click.option("--histogram", type=common.FILE, help="Draw the scores' histogram here.")
@click.option("--sheet", type=common.FILE, help="Draw the best and worst images here.")
@common.options(
    common.short_side, common.resume, common.overwrite, common.reading, common.device, common.workers
)
@click.option(
    "--batch-megapixels", type=click.FloatRange(0, 1e6), help="[default: 1.6 on a CPU, 16 on a GPU]"
)
@click.option(
    "--compile", "compiled", is_flag=True, help="Use torch.compile. Each new size takes time to compile."
)
def score(**options: Any) -> None:
    """Score the images in PATHS, files or folders, and write a row for each: path, score, error.

    Under torchrun, the processes share the work and write one table.
    """
    process.import_torch_quickly()
    process.reuse_freed_memory()
    from enhtorch.scoring import distributed
    from enhtorch.scoring.references import Matcher

    common.check_restart(options["resume"], options["overwrite"])
    scorer = _scorer(options)
    matcher = Matcher(scorer.metric, options["reference"], options["signatures"])
    with distributed.process_group() as rank:
        if rank:
            for _ in distributed.shared_rows(scorer, map(matcher.job, distributed.from_all([])[0])):
                pass
            return
        files: list[Found] = []
        try:
            writer, summary, files = _plan(scorer, matcher, options)
        finally:
            distributed.from_all(files)  # Also after an error, so that the other processes end too.
        scorer.workers = min(scorer.workers, len(files) // 4)
        with writer:
            for row in common.progress(distributed.shared_rows(scorer, map(matcher.job, files)), len(files)):
                writer.write(row)
                summary.add(row)
    common.say(summary)
    if options["histogram"]:
        summary.draw_histogram(options["histogram"], f"score, by {_model(scorer)}")
    if options["sheet"]:
        summary.draw_sheet(options["sheet"], scorer.as_stored, scorer.max_pixels)
    sys.exit(1 if summary.failed else 0)


def _scorer(options: dict[str, Any]) -> "FileScorer":
    from enhtorch.metrics.learned import LearnedMetric
    from enhtorch.scoring.files import FileScorer
    from enhtorch.scoring.workers import default_workers, pick_device

    metric = build_metric(options["metric"], options["weights"], options["short_side"])
    if options["with_features"] and not isinstance(metric, LearnedMetric):
        raise InputError(f"--features is for blind metrics; {options['metric']} has none")
    return FileScorer(
        metric,
        pick_device(options["device"]),
        batch_pixels=round((options["batch_megapixels"] or 0) * 1e6) or None,
        workers=default_workers() if options["workers"] is None else options["workers"],
        **{name: options[name] for name in ("with_features", "as_stored", "max_pixels", "compiled")},
    )


def _model(scorer: "FileScorer") -> str:
    return getattr(scorer.metric, "model", type(scorer.metric).__name__)


def _plan(
    scorer: "FileScorer", matcher: Any, options: dict[str, Any]
) -> tuple[ResultWriter, "Summary", list[Found]]:
    """Check the call, and find the files that have no row yet."""
    from enhtorch.plots.figures import check_figure_path
    from enhtorch.scoring.summary import Summary

    listed = options["files_from"]
    output, pictures = options["output"], [options["histogram"], options["sheet"]]
    if options["resume"] and output is None:
        raise InputError("--resume needs --output, the table to go on with")
    if options["histogram"]:
        check_figure_path(options["histogram"])
    files = common.listed_images([*options["paths"], *(read_list(listed) if listed else ())])
    others = [options["weights"], options["signatures"], getattr(listed, "name", None), *matcher.files]
    refuse_inputs([output, *pictures], files + [Found(str(path)) for path in others if path])

    settings = {"model": getattr(scorer.metric, "checksum", _model(scorer)), "reference": matcher.source}
    settings |= {name: options[name] for name in ("short_side", "as_stored")}
    style = options["style"] or (
        "jsonl" if output and output.suffix.lower() in (".jsonl", ".ndjson") else "csv"
    )
    writer = ResultWriter(output, ["path", "score", "error", *scorer.value_columns[1:]], settings, style)  # type: ignore[arg-type]
    summary = Summary(scorer.metric.higher_is_better)  # type: ignore[arg-type]
    if options["resume"]:
        done = set()
        for row in writer.earlier_rows():
            done.add(os.path.abspath(row["path"]))  # noqa: PTH100
            summary.add(row)
        files = [found for found in files if os.path.abspath(found.path) not in done]  # noqa: PTH100
        common.say(f"resuming: {len(done)} rows kept, {len(files)} to score")
    elif not options["overwrite"]:
        writer.refuse_to_replace()
        common.refuse_existing(pictures)
    common.say(f"model: {_model(scorer)}, on {scorer.device}")
    return writer, summary, files
