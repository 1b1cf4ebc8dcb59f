import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError
from enhtorch.io import urls
from enhtorch.io.atomic import write_whole
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.locks import lock_of
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.inputs import inputs_of
from enhtorch.io.tables.results import earlier_settings, settings_path

if TYPE_CHECKING:
    from enhtorch.filtering.planning import Plan

# Copying waits on disks and networks, so this many inputs at once suit any number of cores.
_WORKERS = 8
# A message names this many files that were left out. With more, all go to a list.
_NAMED = 20


@click.command("filter", short_help="Write the samples that pass a rule to a new dataset.")
@click.argument("table", type=common.FILE)
@click.option(
    "--output",
    type=click.Path(),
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
@click.option("--where", multiple=True, help="Keep rows for which this holds: 'width>=512'. May be repeated.")
@click.option("--column", help="The score to go by.  [default: the only one]")
@click.option("--lower-is-better", is_flag=True, help="For --best, in a table that enhtorch did not write.")
@click.option("--mirror", is_flag=True, help="Write each input under --output, with its own name and format.")
@click.option(
    "--workers", type=click.IntRange(0), default=_WORKERS, help="Inputs that --mirror copies at once."
)
@click.option(
    "--url",
    "signed",
    multiple=True,
    help="An input's URL with its login or query, which a table never holds.",
)
@common.options(common.name_encoding, common.resume, common.overwrite)
def filter_images(table: Path, where: tuple[str, ...], signed: tuple[str, ...], **options: Any) -> None:
    """Copy the samples whose main image passes every rule, from a TABLE that `enhtorch score` wrote.

    A sample stays whole, with its captions, masks, labels and rows of metadata. Whatever cannot be placed is
    named. The inputs are never changed, and each output appears whole or not at all.
    """
    from enhtorch.filtering import outputs
    from enhtorch.filtering.ledger import Ledger
    from enhtorch.filtering.planning import Plan
    from enhtorch.filtering.rules import Condition, Rule
    from enhtorch.filtering.sources import location

    parts = {
        name: options[name]
        for name in ("column", "at_least", "at_most", "best", "lower_is_better", "without")
    }
    rule = Rule(**parts, where=tuple(map(Condition.parse, where)))
    output = _checked_output(options)
    urls.remember_all([url for pattern in signed for url in urls.expand(pattern)])
    encoding = options["name_encoding"] or earlier_settings(table).get("name_encoding")
    ours = [table, settings_path(table), inputs_of(table).path, output, lock_of(output), _list_of(output)]
    ours += [outputs.workshop_of(output), outputs.mirror_record(output).path]
    common.hold(output)
    with outputs.workshop(output) as folder, contextlib.closing(Ledger(folder / "ledger")) as ledger:
        plan = Plan(table, ledger, encoding, {location(str(path)) for path in ours})
        plan.make(rule)
        _refuse_to_replace(output, plan, options)
        dropped = ledger.fates()
        kept = dropped.pop(None, 0)
        reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common())
        if not kept:
            raise FileError(table, f"no image passes, so nothing is written; dropped: {reasons or 'none'}")
        if options["mirror"]:
            left_out = outputs.write_mirror(plan, output, rule, options["workers"] or 1, options["resume"])
        else:
            left_out = outputs.write_merged(plan, output)
        samples = kept + dropped.total()
        if further := ledger.count() - samples:
            common.say(
                f"{further} images of the table, such as masks, went with the main image of their sample"
            )
    _name_left_out([*plan.left_out, *left_out], output)
    common.say(f"kept {kept} of {samples} samples in {output}; dropped: {reasons or 'none'}")


def _checked_output(options: dict[str, Any]) -> Path:
    common.check_restart(options["resume"], options["overwrite"])
    if urls.is_url(options["output"]):
        raise FileError(options["output"], "is a URL; write to a disk, and upload the result")
    output = Path(options["output"])
    if options["resume"] and not options["mirror"]:
        raise InputError("--resume needs --mirror; a single output appears whole or not at all")
    if options["mirror"] and archive_ending(output.name):
        raise FileError(output, "names an archive, and --mirror writes a folder")
    if not archive_ending(output.name) and not options["resume"]:
        advice = "a folder is never replaced, so choose another" + ", or add --resume" * options["mirror"]
        common.refuse_existing([output], advice)
    return output


def _refuse_to_replace(output: Path, plan: "Plan", options: dict[str, Any]) -> None:
    from enhtorch.filtering.sources import is_within, location
    from enhtorch.io.containers.conventions import is_metadata

    inputs = [str(plan.table), *(source.container.path for source in plan.sources)]
    if is_metadata(output.name) and any(is_within(location(str(output)), location(path)) for path in inputs):
        inputs.append(str(output))
    refuse_inputs([output], [Found(path) for path in inputs])
    if not (options["overwrite"] or options["resume"]):
        common.refuse_existing([output])


def _list_of(output: Path) -> Path:
    return output.resolve().with_name(f"{output.resolve().name}.left-out.txt")


def _name_left_out(names: list[str], output: Path) -> None:
    if not names:
        return
    common.say(f"left out, since they belong to no sample in the table or have no place in {output}:")
    for name in names[:_NAMED]:
        common.say(f"  {name}")
    if len(names) > _NAMED:
        write_whole(
            _list_of(output), "".join(f"{name}\n" for name in names).encode("utf-8", "surrogateescape")
        )
        common.say(f"  and {len(names) - _NAMED} more; {_list_of(output).name} lists them all")
