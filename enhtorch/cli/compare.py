import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from enhtorch.cli import common, process
from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import write_whole
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.documents import Row
from enhtorch.metrics.names import LEARNED, METRICS, build_metric

if TYPE_CHECKING:
    from enhtorch.metrics.base import Metric
    from enhtorch.scoring.files import FileScorer

_ENDINGS = {".txt": "table", ".json": "json", ".csv": "csv", ".md": "markdown", ".tex": "latex"}
_NAMED = 10


@click.command(short_help="Compare methods, one folder each.")
@click.argument("folders", nargs=-1, required=True)
@click.option("--metric", "names", multiple=True, type=click.Choice(METRICS), help="[default: biqme-plus]")
@click.option(
    "--reference",
    help="A folder of true images. Adds PSNR and SSIM, and without --metric also C-PCQI, RIQMC and RCIQM.",
)
@click.option(
    "--format", "style", type=click.Choice(list(_ENDINGS.values())), help="[default: by --output's ending]"
)
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
@click.option("--output", type=common.FILE, help="Write the table here, not to standard output.")
@common.options(common.report, common.overwrite, common.reading, common.device, common.workers)
def compare(
    folders: tuple[str, ...], reference: str | None, output: Path | None, report: Path | None, **options: Any
) -> None:
    """Compare the methods whose results are in FOLDERS, on the scenes that all of them have.

    Files are matched despite their endings and each method's suffix: 8.png, 8_out.bmp, 8_fake_B.PNG.
    """
    process.prepare()
    import numpy as np

    from enhtorch.evaluation import comparison, comparison_tables
    from enhtorch.io.scenes import match_scenes
    from enhtorch.plots.thumbnails import Reading

    listed = _list([*folders, *filter(None, [reference])], len(folders))
    refuse_inputs([output, report], [found for files in listed.values() for found in files])
    common.refuse_existing([] if options["overwrite"] else [output, report])
    metrics = _metrics(options["names"], reference)
    matched = match_scenes(listed)
    shared = _shared_scenes(matched)
    scenes = _score(common.file_scorer(metrics, options), matched, shared, folders, reference)
    results = {
        name: comparison.standings(
            {method: np.array([rows[method][name] for rows in scenes.values()]) for method in folders},
            metric.higher_is_better,
        )
        for name, metric in metrics.items()
    }
    style = (
        "json"
        if options["as_json"]
        else options["style"] or _ENDINGS.get(output.suffix.lower() if output else "", "table")
    )
    text = f"{comparison_tables.FORMATS[style](results)}\n".encode("utf-8", "surrogateescape")
    if output:
        write_whole(output, text)
    else:
        click.echo(text, nl=False)
    common.say(f"{len(scenes)} scenes. {comparison.LEGEND}")
    if report:
        comparison_tables.write_report(
            report, results, scenes, Reading(options["as_stored"], options["max_pixels"])
        )
    sys.exit(len(scenes) < len(shared))


def _list(folders: list[str], methods: int) -> dict[str, list[Found]]:
    for folder in folders:
        if not Path(folder).is_dir():
            raise FileError(folder, "is not a folder")
        if folders[:methods].count(folder) > 1:
            raise FileError(folder, "is named twice")
    return {folder: common.listed_images([folder]) for folder in folders}


def _metrics(names: tuple[str, ...], reference: str | None) -> dict[str, "Metric"]:
    from enhtorch.metrics.fidelity import PSNR, SSIM

    names = names or ("biqme-plus", *(("cpcqi", "riqmc", "rciqm") if reference else ()))
    if not reference and (comparing := [name for name in names if name not in LEARNED]):
        raise InputError(f"{comparing[0]} needs --reference")
    metrics = {name: build_metric(name) for name in names}
    return metrics | ({"psnr": PSNR(validate=False), "ssim": SSIM(validate=False)} if reference else {})


def _shared_scenes(matched: dict[str, dict[str, str]]) -> list[str]:
    everything = list(dict.fromkeys(scene for scenes in matched.values() for scene in scenes))
    shared = [scene for scene in everything if all(scene in scenes for scenes in matched.values())]
    if not shared:
        examples = ", ".join(next(iter(scenes.values())) for scenes in matched.values())
        raise InputError(f"the folders have no scene in common; their names look like {examples}")
    for folder, scenes in matched.items():
        if missing := [scene for scene in everything if scene not in scenes]:
            more = f" and {len(missing) - _NAMED} more" if len(missing) > _NAMED else ""
            common.say(f"{folder} lacks {', '.join(missing[:_NAMED])}{more}: left out for every method")
    return shared


def _score(
    scorer: "FileScorer",
    matched: dict[str, dict[str, str]],
    shared: list[str],
    methods: tuple[str, ...],
    reference: str | None,
) -> dict[str, dict[str, Row]]:
    """The rows by scene and method. A scene with a file that fails is left out."""
    from enhtorch.scoring.jobs import Job

    jobs = [
        Job(matched[m][scene], matched[reference][scene] if reference else None)
        for scene in shared
        for m in methods
    ]
    scorer.workers = min(scorer.workers, len(jobs) // 4)
    rows, scenes = iter(common.progress(scorer.rows(jobs), len(jobs))), {}
    for scene in shared:
        own = dict(zip(methods, rows))
        for row in (row for row in own.values() if row["error"]):
            common.say(f"{row['path']}: {row['error']}; {scene} is left out for every method")
        if not any(row["error"] for row in own.values()):
            scenes[scene] = own
    if not scenes:
        raise InputError("no scene could be scored for all methods")
    return scenes
