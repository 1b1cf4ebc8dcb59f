import contextlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError
from enhtorch.io import urls
from enhtorch.io.atomic import write_whole
from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.containers.conventions import USUAL_PAIRS, Layout, Pairs, is_metadata
from enhtorch.io.locks import lock_of
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.inputs import inputs_of
from enhtorch.io.tables.results import earlier_settings, settings_path

if TYPE_CHECKING:
    from enhtorch.jobs.filter.copying import Report
    from enhtorch.jobs.filter.planning import Plan

# Copying waits on disks and networks, so this many inputs at once suit any number of cores.
_WORKERS = 8
# A message names this many things of one kind. With more, all go to a file.
_NAMED = 20


@click.command("filter", short_help="Write the samples that pass a rule to a new dataset.")
@click.argument("table", type=common.FILE)
@click.option(
    "--output",
    type=click.Path(),
    required=True,
    help="A new folder; a .tar, .tar.gz, .tar.zst, .zip or .parquet file; or a .txt file for only the paths.",
)
@click.option("--at-least", type=float, help="Keep this score and higher ones.")
@click.option("--at-most", type=float, help="Keep this score and lower ones.")
@click.option(
    "--best",
    type=click.FloatRange(0, 1, min_open=True),
    help="Keep this best share of the samples, such as 0.8.",
)
@click.option(
    "--without",
    multiple=True,
    metavar="FAULT",
    help="Drop images with this fault, or with `any`. May be repeated.",
)
@click.option("--where", multiple=True, help="Keep rows for which this holds: 'width>=512'. May be repeated.")
@click.option("--column", help="The column to filter by.  [default: the table's only score]")
@click.option(
    "--lower-is-better",
    is_flag=True,
    help="Make --best keep the lowest scores, in a table from another program.",
)
@click.option(
    "--pair",
    "pairs",
    nargs=2,
    multiple=True,
    metavar="FIRST SECOND",
    help="Keep or drop same-named files in these two folders together, by the first one's score. "
    "May be repeated.  [default: high low, truth input]",
)
@click.option("--no-pairs", is_flag=True, help="Treat no folders as pairs, not even high and low.")
@click.option("--mirror", is_flag=True, help="Write each input under --output, with its own name and format.")
@click.option(
    "--workers",
    type=click.IntRange(0),
    default=_WORKERS,
    help="The number of inputs that --mirror copies at once.",
)
@click.option(
    "--url",
    "signed",
    multiple=True,
    help="An input's URL with its login or query, which a table never holds.",
)
@common.options(common.name_encoding, common.resume, common.overwrite)
def filter_images(table: Path, where: tuple[str, ...], signed: tuple[str, ...], **options: Any) -> None:
    """Copy the samples whose primary image passes every rule, from a TABLE that `enhtorch score` wrote.

    A sample stays whole, with its captions, masks, labels, paired image and rows of metadata. Whatever
    cannot be placed is named. The inputs never change, and each output appears whole or not at all.
    """
    from enhtorch.jobs.filter import outputs
    from enhtorch.jobs.filter.ledger import Ledger
    from enhtorch.jobs.filter.planning import Plan
    from enhtorch.jobs.filter.progress import Progress, mirror_record
    from enhtorch.jobs.filter.rules import Condition, Rule
    from enhtorch.jobs.filter.sources import location

    parts = {
        name: options[name]
        for name in ("column", "at_least", "at_most", "best", "lower_is_better", "without")
    }
    rule = Rule(**parts, where=tuple(map(Condition.parse, where)))
    output, pairs = _checked_output(options), _checked_pairs(options)
    urls.remember_all([url for pattern in signed for url in urls.expand(pattern)])
    encoding = options["name_encoding"] or earlier_settings(table).get("name_encoding")
    ours = [table, settings_path(table), inputs_of(table).path, output, lock_of(output)]
    ours += [outputs.temporary_folder_of(output), mirror_record(output).path]
    ours += [_beside(output, kind) for kind in ("left-out", "changes")]
    common.hold(output)
    done = Progress(output, table, rule, pairs, options["resume"]) if options["mirror"] else None
    layout, is_list = Layout(done.pairs if done else pairs), _is_list(output, options)
    with (
        outputs.temporary_folder(output) as folder,
        contextlib.closing(Ledger(folder / "ledger", layout)) as ledger,
    ):
        plan = Plan(table, ledger, encoding, {location(str(path)) for path in ours})
        plan.make(rule, opens_inputs=not is_list)
        _refuse_unmet_pairs(options["pairs"], plan)
        _refuse_to_replace(output, plan, options)
        dropped = ledger.fates()
        kept = dropped.pop(None, 0)
        reasons = ", ".join(f"{count} {reason}" for reason, count in dropped.most_common())
        if not kept:
            raise FileError(table, f"no image passes, so nothing is written; dropped: {reasons or 'none'}")
        if done:
            reports = outputs.write_mirror(plan, output, done, options["workers"] or 1)
        else:
            reports = (outputs.write_list if is_list else outputs.write_merged)(plan, output)
        if further := ledger.count() - plan.samples:
            common.say(f"{further} images of the table, such as masks and partners, went with their sample")
    _tell(plan, reports, output)
    common.say(f"kept {kept} of {plan.samples} samples in {output}; dropped: {reasons or 'none'}")


def _is_list(output: Path, options: dict[str, Any]) -> bool:
    return output.suffix.lower() == ".txt" and not options["mirror"]


def _checked_pairs(options: dict[str, Any]) -> Pairs:
    given = [(first.strip("/"), second.strip("/")) for first, second in options["pairs"]]
    if options["no_pairs"] and given:
        raise InputError("give --pair or --no-pairs, not both")
    for first, second in given:
        if first == second or "/" in first + second or (second, first) in given:
            raise InputError(
                f"--pair {first} {second}: give the names of two folders, such as high low, in one order"
            )
    named = {name for pair in given for name in pair}
    return [] if options["no_pairs"] else [*given, *(pair for pair in USUAL_PAIRS if named.isdisjoint(pair))]


def _refuse_unmet_pairs(pairs: Pairs, plan: "Plan") -> None:
    met = {part for folder in plan.changes.folders if pairs for part in folder.replace("::", "/").split("/")}
    met |= set(Path.cwd().parts)
    for pair in pairs:
        if met.isdisjoint(name.strip("/") for name in pair):
            raise InputError(
                f"--pair {' '.join(pair)}: no image of the table lies in a folder of either name"
            )


def _checked_output(options: dict[str, Any]) -> Path:
    common.check_restart(options["resume"], options["overwrite"])
    if urls.is_url(options["output"]):
        raise FileError(options["output"], "is a URL; write to a disk, and upload the result")
    output = Path(options["output"])
    if options["resume"] and not options["mirror"]:
        raise InputError("--resume needs --mirror; a single output appears whole or not at all")
    if options["mirror"] and archive_ending(output.name):
        raise FileError(output, "names an archive, and --mirror writes a folder")
    is_file = archive_ending(output.name) or (_is_list(output, options) and not output.is_dir())
    if not is_file and not options["resume"]:
        advice = "a folder is never replaced, so choose another" + ", or add --resume" * options["mirror"]
        common.refuse_existing([output], advice)
    return output


def _refuse_to_replace(output: Path, plan: "Plan", options: dict[str, Any]) -> None:
    from enhtorch.jobs.filter.sources import is_within, location

    inputs = [str(plan.table), *(source.container.path for source in plan.sources)]
    if is_metadata(output.name) and any(is_within(location(str(output)), location(path)) for path in inputs):
        inputs.append(str(output))
    refuse_inputs([output], [Found(path) for path in inputs])
    if not (options["overwrite"] or options["resume"]):
        common.refuse_existing([output])


def _beside(output: Path, kind: str) -> Path:
    return output.resolve().with_name(f"{output.resolve().name}.{kind}.txt")


def _tell(plan: "Plan", reports: list["Report"], output: Path) -> None:
    left_out = [*plan.left_out, *(name for report in reports for name in report.left_out)]
    title = f"left out, since they belong to no sample in the table or have no place in {output}:"
    _say_lists({title: left_out}, _beside(output, "left-out"))
    for report in reports:
        plan.changes.add_classes(report.kept_classes, report.dropped_classes)
    emptied = "warning: no image is left in these. If they are classes, check how your loader numbers them:"
    parted = "warning: these had the same file names, and no longer do. If they are pairs, use --pair:"
    lists = {
        "images by folder or class:": list(plan.changes.counts()),
        emptied: plan.changes.emptied(),
        parted: list(plan.changes.parted()),
        "warning: check these files of the output:": [note for report in reports for note in report.notes],
    }
    _say_lists(lists, _beside(output, "changes"), titles=True)


def _say_lists(lists: dict[str, list[str]], overflow: Path, titles: bool = False) -> None:
    lists = {title: lines for title, lines in lists.items() if lines}
    if any(len(lines) > _NAMED for lines in lists.values()):
        whole = (line for title, lines in lists.items() for line in [*[title] * titles, *lines])
        write_whole(overflow, "".join(f"{line}\n" for line in whole).encode("utf-8", "surrogateescape"))
    for title, lines in lists.items():
        common.say(title)
        for line in lines[:_NAMED]:
            common.say(f"  {line}")
        if len(lines) > _NAMED:
            common.say(f"  and {len(lines) - _NAMED} more; {overflow.name} lists them all")
