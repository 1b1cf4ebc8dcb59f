import functools
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError
from enhtorch.io.paths import refuse_inputs
from enhtorch.io.tables.results import ResultWriter, Row

if TYPE_CHECKING:
    from enhtorch.enhance.tuner import Tuner

_METHODS = ("gradient", "paper", "rohim", "rohim-paper")
_TABLE = "enhanced.csv"
_ON_SHEET = 24


@click.command(short_help="Enhance images.")
@click.argument("paths", nargs=-1, required=True)
@click.option("--output", type=common.FOLDER, required=True, help=f"The folder for the results and {_TABLE}.")
@click.option(
    "--method",
    type=click.Choice(_METHODS),
    default="gradient",
    help="BOIEM by gradient or by its paper's search; ROHIM by gradient or by its paper's simplex.",
)
@click.option(
    "--max-slope",
    type=float,
    help="The tone curve's steepest slope; 0 for no limit.  [default: 2.5; ROHIM 1.6]",
)
@click.option("--weights", help="A BIQME weights file for BOIEM to maximise.")
@click.option("--sheet", type=common.FILE, help=f"Draw the first {_ON_SHEET} images here, before and after.")
@common.options(common.resume, common.overwrite, common.reading, common.device, common.workers)
def enhance(paths: tuple[str, ...], output: Path, sheet: Path | None, **options: Any) -> None:
    """Enhance the images in PATHS, files or folders. Inputs are never overwritten.

    The folder structure, bit depth, transparency and photo metadata are kept.
    """
    from enhtorch.enhance.files import enhance_file
    from enhtorch.io.outputs import plan_outputs
    from enhtorch.scoring.workers import default_workers, ordered_map, pick_device

    common.check_restart(options["resume"], options["overwrite"])
    tuner, device = (
        _tuner(options["method"], options["max_slope"], options["weights"]),
        pick_device(options["device"]),
    )
    files = common.listed_images(paths, exclude=output)
    outputs = plan_outputs(files, output)
    refuse_inputs([sheet, output / _TABLE], files)
    settings = {"method": options["method"], "max_slope": tuner.max_slope, "as_stored": options["as_stored"]}
    settings["model"] = getattr(tuner.metric, "checksum", "RIQMC")
    columns = ["path", "output", "score_before", "score_after", *tuner.parameter_names, "error"]
    writer = ResultWriter(output / _TABLE, columns, settings)
    rows = list(writer.earlier_rows()) if options["resume"] else []
    if not options["overwrite"] and not (options["resume"] and (output / _TABLE).exists()):
        writer.refuse_to_replace()
        common.refuse_existing([sheet, *outputs.values()])
    jobs = _remaining(outputs, rows)

    reading = {"as_stored": options["as_stored"], "max_pixels": options["max_pixels"]}
    workers = default_workers() if options["workers"] is None else options["workers"]
    workers = min(workers, len(jobs)) if device.type == "cpu" and len(jobs) > 1 else 0
    with writer:
        work = functools.partial(enhance_file, tuner=tuner, device=device, **reading)
        for row in common.progress(ordered_map(work, jobs, workers), len(jobs)):
            writer.write(row)
            rows.append(row)
            if row["error"]:
                common.say(f"{row['path']}: {row['error']}")
    finished = [row for row in rows if not row["error"]]
    common.say(
        f"{len(finished)} enhanced, {len(rows) - len(finished)} failed; the table is {output / _TABLE}"
    )
    if sheet and finished:
        _draw_sheet(sheet, finished[:_ON_SHEET], reading)
    sys.exit(len(finished) < len(rows))


def _tuner(method: str, max_slope: float | None, weights: str | None) -> "Tuner":
    import enhtorch

    search: Any = "paper" if method.endswith("paper") else "gradient"
    limit: dict[str, Any] = {} if max_slope is None else {"max_slope": max_slope or None}
    if not method.startswith("rohim"):
        return enhtorch.BOIEM(search, weights=weights, validate=False, **limit)
    if weights:
        raise InputError("ROHIM maximises RIQMC, which has no weights")
    return enhtorch.ROHIM(search, validate=False, **limit)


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
    from enhtorch.plots.sheets import tile, write_sheet

    tiles = []
    for row in rows:
        tiles.append(
            tile(read_image(row["path"], **reading), f"{Path(row['path']).name}  {row['score_before']:.3f}")
        )
        tiles.append(tile(read_image(row["output"], **reading), f"enhanced  {row['score_after']:.3f}"))
    write_sheet(path, [tiles[i : i + 6] for i in range(0, len(tiles), 6)])
