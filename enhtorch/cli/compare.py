import sys
from pathlib import Path
from typing import Any

import click

from enhtorch.cli import common, process
from enhtorch.errors import InputError
from enhtorch.io.atomic import write_whole
from enhtorch.io.paths import find_images, refuse_inputs
from enhtorch.metrics.registry import PRESETS

_ENDINGS = {".txt": "table", ".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex"}


@click.command(short_help="Make a paper's table from one folder for each method.")
@click.argument("folders", nargs=-1, required=True)
@common.metric("biqme-plus", "metrics")
@click.option(
    "--preset",
    type=click.Choice(list(PRESETS)),
    help="Add the metrics that this field's papers report, before any --metric.",
)
@click.option(
    "--reference",
    help="A folder of true images. Adds PSNR and SSIM, and without --metric also C-PCQI, RIQMC and RCIQM.",
)
@click.option("--source", help="The folder of the enhancer's inputs, for LOE and Artefacts.")
@click.option(
    "--names",
    multiple=True,
    metavar="FOLDER=PATTERN",
    help="How a folder's names are built, such as 'gan={scene}_fake_B'. * stands for anything. Files that "
    "do not fit are left out.",
)
@common.options(common.lower_is_better, common.protocol, common.keep_bars)
@click.option(
    "--format",
    "style",
    type=click.Choice(list(_ENDINGS.values())),
    help="The table's format.  [default: by --output's ending]",
)
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@click.option("--output", type=common.FILE, help="Write the table here, not to standard output.")
@common.options(common.report, common.overwrite, common.reading, common.device, common.workers)
def compare(
    folders: tuple[str, ...],
    names: tuple[str, ...],
    style: str | None,
    as_json: bool,
    output: Path | None,
    report: Path | None,
    overwrite: bool,
    workers: int | None,
    **options: Any,
) -> None:
    """Compare the methods whose results are in FOLDERS, on the scenes that all of them have.

    Write NAME=FOLDER to name a method. Otherwise a table shows the shortest part of its path that tells it
    from the others. Files are matched despite their endings and each folder's prefix or suffix:
    8.png, low8.bmp, 8_fake_B.PNG. Results such as 1400_1 and 1400_2 share the truth 1400.
    """
    process.prepare()
    from enhtorch.evaluation import comparison, comparison_tables, standings
    from enhtorch.evaluation.methods import methods_of
    from enhtorch.jobs.reports.thumbnails import Reading
    from enhtorch.runtime.workers import worker_count

    if wrong := [name for name in names if "=" not in name]:
        raise InputError(f"--names takes FOLDER=PATTERN, not {wrong[0]}")
    if any(path and path.exists() for path in (output, report)):
        inputs = [
            *(method.folder for method in methods_of(folders).values()),
            *filter(None, [options["reference"], options["source"]]),
        ]
        refuse_inputs([output, report], find_images(inputs).files)
    common.refuse_existing([] if overwrite else [output, report])
    options["device"] = str(common.working_device(options["device"]))
    result = comparison.compare(
        folders,
        names={folder: pattern for folder, _, pattern in (name.rpartition("=") for name in names)},
        workers=worker_count(workers),
        **options,
    )
    style = "json" if as_json else style or _ENDINGS.get(output.suffix.lower() if output else "", "table")
    text = f"{result.format(style)}\n".encode("utf-8", "surrogateescape")
    if output:
        write_whole(output, text)
    else:
        click.echo(text, nl=False)
    common.say(f"{len(result.rows)} scenes. {standings.LEGEND}")
    scene, rows = next(iter(result.rows.items()))
    paths = [*(row["path"] for row in rows.values()), result.inputs.get(scene), result.truths.get(scene)]
    if len({Path(path).stem for path in paths if path}) > 1:
        common.say(f"these were taken for one scene, and the rest likewise: {', '.join(filter(None, paths))}")
    for note in result.notes if style in ("json", "csv") else ():
        common.say(note)
    if report:
        reading = Reading(options["as_stored"], options["max_pixels"])
        comparison_tables.write_report(
            report, result, result.notes, result.rows, (result.inputs, result.truths), reading
        )
    sys.exit(bool(result.failed))
