from pathlib import Path
from typing import Any

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError
from enhtorch.io.archives import archive_ending
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.results import earlier_settings


@click.command("filter", short_help="Write the images that pass a rule to a new dataset.")
@click.argument("table", type=common.FILE)
@click.option(
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    help="A new folder, or a .tar, .tar.gz, .tar.zst, .zip or .parquet file.",
)
@click.option("--at-least", type=float, help="Keep this score and higher ones.")
@click.option("--at-most", type=float, help="Keep this score and lower ones.")
@click.option("--best", type=click.FloatRange(0, 1, min_open=True), help="Keep this share, such as 0.8.")
@click.option(
    "--without",
    multiple=True,
    metavar="FAULT",
    help="Drop images with this fault, or with `any`. May be repeated.",
)
@click.option("--column", help="The score to go by.  [default: the only one]")
@click.option("--lower-is-better", is_flag=True, help="For --best, in a table that enhtorch did not write.")
@common.options(common.name_encoding, common.overwrite)
def filter_images(
    table: Path, output: Path, name_encoding: str | None, overwrite: bool, **parts: Any
) -> None:
    """Copy the images that pass every rule, from a TABLE that `enhtorch score` wrote.

    Images keep their bytes. Their captions, such as a.txt for a.jpg, and a Parquet file's other columns go
    with them. The inputs are never changed, and the output appears whole or not at all.
    """
    from enhtorch.filtering.items import Dataset
    from enhtorch.filtering.rules import FAULTS, Rule, choose
    from enhtorch.filtering.writing import write_dataset

    rule = Rule(**parts)
    if (rule.at_least, rule.at_most, rule.best) == (None,) * 3 and not rule.without:
        raise InputError("give a rule: --at-least, --at-most, --best or --without")
    if unknown := set(rule.without) - {"any", *FAULTS}:
        raise InputError(f"--without takes any, {', '.join(FAULTS)}; not {min(unknown)!r}")
    choice = choose(table, rule)
    dataset = Dataset(name_encoding or earlier_settings(table).get("name_encoding"))
    kept = set(choice.kept)
    for path in choice.paths:
        dataset.add(path, path in kept)
    refuse_inputs([output], [Found(str(path)) for path in (table, *dataset.files, *dataset.shards)])
    if archive_ending(output.name):
        common.refuse_existing([] if overwrite else [output])
    else:
        common.refuse_existing([output], "a folder is never replaced, so choose another")
    reasons = ", ".join(f"{count} {reason}" for reason, count in choice.dropped.most_common())
    if not kept:
        raise FileError(table, f"no image passes, so nothing is written; dropped: {reasons or 'none'}")
    write_dataset(output, dataset)
    common.say(
        f"kept {len(kept)} of {len(kept) + choice.dropped.total()} in {output}"
        + f"; dropped: {reasons}" * bool(reasons)
    )
    if dataset.left:
        kinds = ", ".join(f"{count} {ending}" for ending, count in dataset.left.most_common(8))
        common.say(f"also left out, since they belong to no image in the table: {kinds}")
