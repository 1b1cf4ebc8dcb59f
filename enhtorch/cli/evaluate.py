import json
from pathlib import Path
from typing import Any

import click

from enhtorch.cli import common
from enhtorch.errors import InputError
from enhtorch.metrics.registry import METRICS, build_metric


@click.command(short_help="Test metrics against human ratings.")
@click.argument("tables", nargs=-1, required=True)
@common.metric("biqme")
@click.option(
    "--weights", multiple=True, help="A weights file, reported under its name, beside any --metric."
)
@click.option(
    "--column", "columns", multiple=True, help="Evaluate this column of scores that were made elsewhere."
)
@common.lower_is_better
@click.option("--split", help="Use only the rows of this split.")
@click.option(
    "--protocol",
    "protocols",
    multiple=True,
    type=click.Choice(["splits", "leave-one-out"]),
    help="Fit a regressor on some scenes, and test it on the others.",
)
@click.option(
    "--features",
    multiple=True,
    default=["biqme"],
    help="The feature set for --protocol: biqme, li2016 or biqme+li2016.",
)
@click.option(
    "--regressor",
    "regressors",
    multiple=True,
    default=["svr"],
    type=click.Choice(["svr", "kernel", "mlp"]),
    help="The regressor for --protocol.",
)
@click.option("--splits", type=click.IntRange(1), default=1000, help="The number of random splits.")
@click.option(
    "--bootstrap", type=click.IntRange(0), default=1000, help="The number of draws for the intervals."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the splits and the draws.")
@click.option("--json", "as_json", is_flag=True, help="Write JSON, not a table.")
@click.option("--plot", type=common.FILE, help="Draw the scatter plots here.")
@common.options(
    common.short_side, common.keep_bars, common.overwrite, common.as_stored, common.device, common.workers
)
def evaluate(
    tables: tuple[str, ...],
    names: tuple[str, ...],
    weights: tuple[str, ...],
    as_json: bool,
    short_side: int | None,
    keep_bars: bool,
    overwrite: bool,
    workers: int | None,
    **options: Any,
) -> None:
    """Test metrics against the ratings in TABLES: CSV, .xlsx, or TID2008 and TID2013 folders.

    A table has `image` and `mos` or `dmos`, and may have `reference`, `scene`, `distortion` and
    `split`. Options that name a metric, column, protocol, feature set or regressor can be repeated.
    """
    from enhtorch.evaluation import display, report
    from enhtorch.runtime.workers import worker_count

    common.refuse_existing([] if overwrite else [options["plot"]])
    if not (names or weights or options["columns"] or options["protocols"]):
        names = ("biqme",)
    sized = [name for name, entry in METRICS.items() if "short_side" in entry.options]
    metrics = {
        name: build_metric(name, keep_bars=keep_bars, short_side=short_side if name in sized else None)
        for name in names
    }
    for path in weights:
        stem = Path(path).stem
        is_unique = stem not in metrics and [Path(other).stem for other in weights].count(stem) == 1
        if (label := stem if is_unique else path) in metrics:
            raise InputError(f"{path} is named twice")
        metrics[label] = build_metric(weights=path, keep_bars=keep_bars, short_side=short_side)
    options["device"] = str(common.working_device(options["device"]))
    results = report.evaluate(tables, metrics, workers=worker_count(workers), **options)
    click.echo(json.dumps(results, indent=1) if as_json else display.describe(results))
