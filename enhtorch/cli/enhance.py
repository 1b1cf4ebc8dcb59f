import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from enhtorch.cli import common, process
from enhtorch.enhance.registry import ENHANCERS, build_enhancer
from enhtorch.errors import FileError, InputError
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.results import ResultWriter, Row, earlier_settings
from enhtorch.runtime.progress import progress

if TYPE_CHECKING:
    from enhtorch.enhance.base import Enhancer
    from enhtorch.jobs.enhance.files import FileEnhancer

_TABLE = "enhanced.csv"
_ON_SHEET = 24


class _Plan(NamedTuple):
    writer: ResultWriter
    rows: list[Row]  # At the start, these are the rows of an earlier run.
    jobs: list[tuple[str, Path]]
    inputs: list[str]  # These include the files that an earlier run has done.


@click.command(short_help="Enhance images.")
@click.argument("paths", nargs=-1, required=True)
@click.option(
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    help=f"The folder for the results and {_TABLE}; or, for one file, the file to write.",
)
@click.option(
    "--method",
    type=common.OpenChoice(list(ENHANCERS)),
    metavar="NAME",
    default="gradient",
    help="auto is AutoEnhance, the best on real photos. gradient and paper are BOIEM, tuned by gradient or "
    "by its paper's search. rohim and rohim-paper are ROHIM, likewise. MODULE:NAME runs your own function "
    "or network.",
)
@click.option(
    "--max-slope",
    type=float,
    help="The tone curve's steepest slope; 0 for no limit.  [default: 2.5; ROHIM 1.6]",
)
@click.option(
    "--strength", type=click.FloatRange(0, 2), help="For auto: scale the change by this factor.  [default: 1]"
)
@click.option(
    "--scene",
    type=click.Choice(["auto", "night", "haze", "underwater", "backlit"]),
    help="For auto: what all the photos show, if you know it.  [default: auto, which judges each]",
)
@click.option(
    "--denoise",
    type=click.FloatRange(0, 2),
    help="For auto: how much of the measured noise to remove; 0 for none, 1 for all.  [default: as much as "
    "the other stages amplify]",
)
@common.keep_bars
@click.option("--model", help="For auto: a network that you trained, in place of the shipped one.")
@click.option(
    "--sequence",
    is_flag=True,
    help="For auto: the images of each folder are a video's frames, in the order of their names. "
    "Their settings are smoothed over time, since single frames can flicker.",
)
@click.option(
    "--score",
    metavar="NAME",
    help="A blind metric to climb and to report, such as biqme-tone.  [default: biqme for BOIEM; auto "
    "climbs none, and reports biqme-plus]",
)
@click.option("--weights", help="A weights file for the score. With it, auto climbs that score too.")
@click.option("--sheet", type=common.FILE, help=f"Draw the first {_ON_SHEET} images here, before and after.")
@common.options(common.resume, common.overwrite, common.reading, common.device, common.workers)
def enhance(paths: tuple[str, ...], output: Path, sheet: Path | None, **options: Any) -> None:
    """Enhance the images in PATHS, files or folders. Inputs are never overwritten.

    The folder structure, bit depth, colour space, transparency, frames and metadata are kept, and so are
    a phone's video and depth map. A warning names whatever does not reach the output.
    """
    process.prepare()
    from enhtorch.jobs.enhance.files import FileEnhancer
    from enhtorch.jobs.enhance.frames import FrameEnhancer
    from enhtorch.runtime.workers import worker_count

    common.check_restart(options["resume"], options["overwrite"])
    enhancer, reading = _enhancer(options), {name: options[name] for name in ("as_stored", "max_pixels")}
    kind: type[FileEnhancer] = FrameEnhancer if options["sequence"] else FileEnhancer
    worker = kind(enhancer, common.working_device(options["device"]), **reading)
    worker.copies_unchanged = options["method"] == "auto"
    is_one_file = len(paths) == 1 and not Path(paths[0]).is_dir() and not output.is_dir()
    worker.converts = is_one_file and output.suffix.lower() in IMAGE_EXTENSIONS
    writer, rows, jobs, inputs = (_plan_file if worker.converts else _plan_folder)(
        enhancer, paths, output, sheet, options
    )
    worker.workers = worker_count(options["workers"], len(jobs) if len(jobs) > 1 else 0)
    if isinstance(worker, FrameEnhancer) and jobs:
        worker.choose(inputs)
    _run(worker, jobs, writer, rows)
    finished = [row for row in rows if not row["error"]]
    where = f"; the table is {writer.path}" if writer.path else ""
    if copied := sum(bool(row.get("copied")) for row in finished):
        common.say(f"{copied} needed nothing, and were copied byte for byte")
    common.say(f"{len(finished)} enhanced, {len(rows) - len(finished)} failed{where}")
    if sheet and finished:
        _draw_sheet(sheet, finished[:_ON_SHEET], reading)
    if options["method"] != "auto" and (dark := sum(row.get("is_dark", 0) for row in finished)):
        common.say(
            f"{dark} of the results are still dark; --method auto lifts them further, and removes their noise"
        )
    sys.exit(len(finished) < len(rows))


def _enhancer(options: dict[str, Any]) -> "Enhancer":
    if options["sequence"] and options["method"] != "auto":
        raise InputError(f"--sequence is for --method auto, and not for {options['method']}")
    names = {name for entry in ENHANCERS.values() for name in entry.options}
    given = {name: options[name] for name in names if options[name] is not None}
    if given.get("max_slope") == 0:
        given["max_slope"] = None
    return build_enhancer(options["method"], keep_bars=options["keep_bars"], **given)


def _model_files(options: dict[str, Any]) -> list[Found]:
    return [Found(options[name]) for name in ("weights", "model") if options[name]]


def _columns(enhancer: "Enhancer", options: dict[str, Any]) -> list[str]:
    """Return the table's columns. A new one goes last, so that the earlier ones keep their places."""
    columns = ["path", "output", "score_before", "score_after", *enhancer.parameter_names, "error"]
    return columns + ["copied"] * (options["method"] == "auto")


def _plan_file(
    enhancer: "Enhancer", paths: tuple[str, ...], output: Path, sheet: Path | None, options: dict[str, Any]
) -> _Plan:
    """Plan the run for one file, whose row goes to standard output."""
    from enhtorch.io.images.encoding import output_name

    if output_name(output) != output:
        raise FileError(output, "cannot be written in that format; use .png, .jpg, .tif, .webp, .bmp or .ppm")
    refuse_inputs([output, sheet], [Found(paths[0]), *_model_files(options)])
    is_done = options["resume"] and output.exists()
    common.refuse_existing([] if options["overwrite"] or is_done else [output, sheet])
    jobs = [] if is_done else [(paths[0], output)]
    return _Plan(ResultWriter(None, _columns(enhancer, options), {}), [], jobs, [paths[0]])


def _plan_folder(
    enhancer: "Enhancer", paths: tuple[str, ...], output: Path, sheet: Path | None, options: dict[str, Any]
) -> _Plan:
    from enhtorch.io.outputs import plan_outputs

    if output.is_file():
        raise FileError(output, "is a file, and the results need a folder")
    files = common.listed_images(paths, exclude=output)
    if not output.exists():
        _refuse_if_none_is_an_image(files)
    outputs = plan_outputs(files, output)
    refuse_inputs([sheet, output / _TABLE], files + _model_files(options))
    settings = {"method": options["method"], "as_stored": options["as_stored"], **enhancer.run_settings()}
    settings |= {name: options[name] or None for name in ("keep_bars", "sequence")}
    # A run from an earlier release may have fewer columns, and goes on with those.
    begun = earlier_settings(output / _TABLE) if options["resume"] else {}
    earlier = begun.get("columns", [])
    if begun and "climbs" not in begun:  # Such a run did not record whether it climbed a score.
        settings.pop("climbs", None)
    is_older = set(_columns(enhancer, options)) > set(earlier) >= {"path", "output", "error"}
    common.hold(output)
    writer = ResultWriter(output / _TABLE, earlier if is_older else _columns(enhancer, options), settings)
    rows = list(writer.earlier_rows()) if options["resume"] else []
    if not options["overwrite"] and not (options["resume"] and (output / _TABLE).exists()):
        writer.refuse_to_replace()
        common.refuse_existing([sheet, *outputs.values()])
    return _Plan(writer, rows, _remaining(outputs, rows), list(outputs))


def _refuse_if_none_is_an_image(files: list[Found]) -> None:
    """Refuse a call that names no image, such as one video, before it creates an output folder."""
    from enhtorch.io.images.opening import opened

    errors = []
    for found in files:
        try:
            with opened(found.path):
                return
        except FileError as error:
            errors.append(str(error))
    common.say("\n".join([*errors, f"0 enhanced, {len(errors)} failed; nothing is written"]))
    sys.exit(1)


def _run(worker: "FileEnhancer", jobs: list[tuple[str, Path]], writer: ResultWriter, rows: list[Row]) -> None:
    with writer:
        for row in progress(worker.rows(jobs), len(jobs)):
            writer.write(row)
            rows.append(row)
            if row["error"]:
                common.say(f"{row['path']}: {row['error']}")


def _remaining(outputs: dict[str, Path], rows: list[Row]) -> list[tuple[str, Path]]:
    absolute = os.path.abspath
    done, written = ({absolute(row[column]) for row in rows if row[column]} for column in ("path", "output"))
    jobs = [(path, output) for path, output in outputs.items() if absolute(path) not in done]
    for path, output in jobs:
        if absolute(output) in written:
            raise FileError(output, f"is the result of another input, and {path} would replace it")
    return jobs


def _draw_sheet(path: Path, rows: list[Row], reading: dict[str, Any]) -> None:
    from enhtorch.io.images.reading import read_image
    from enhtorch.jobs.reports.sheets import tile, write_sheet

    tiles = []
    for row in rows:
        tiles.append(
            tile(read_image(row["path"], **reading), f"{Path(row['path']).name}  {row['score_before']:.3f}")
        )
        tiles.append(tile(read_image(row["output"], **reading), f"enhanced  {row['score_after']:.3f}"))
    write_sheet(path, [tiles[i : i + 6] for i in range(0, len(tiles), 6)])
