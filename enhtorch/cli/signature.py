import sys
from pathlib import Path

import click

from enhtorch.cli import common
from enhtorch.errors import InputError
from enhtorch.io.paths import refuse_inputs
from enhtorch.metrics.registry import METRICS, build_metric
from enhtorch.runtime.progress import progress

_SIGNED = [name for name, entry in METRICS.items() if entry.needs == "signature"]


@click.command(short_help="Save what RIQMC or RCIQM needs of the originals.")
@click.argument("reference")
@click.option("--metric", type=click.Choice(_SIGNED), required=True)
@click.option("--output", type=common.FILE, required=True, help="The signature file, JSON.")
@common.options(common.overwrite, common.reading, common.device)
def signature(
    reference: str,
    metric: str,
    output: Path,
    overwrite: bool,
    as_stored: bool,
    max_pixels: int,
    device: str | None,
) -> None:
    """Save the signatures of REFERENCE, one image or a folder.

    `enhtorch score --signatures FILE` then gives what `--reference REFERENCE` gives.
    """
    from enhtorch.io.images.reading import read_image
    from enhtorch.io.signatures import FOR_ALL, write_signatures

    files = common.listed_images([reference])
    module = build_metric(metric)
    chosen = common.working_device(device)
    refuse_inputs([output], files)
    common.refuse_existing([] if overwrite else [output])
    signatures = {}
    for found in progress(files, len(files)):
        try:
            image = read_image(found.path, as_stored=as_stored, max_pixels=max_pixels)[None].to(chosen)
            signatures[found.relative.as_posix() if found.root else FOR_ALL] = module.signature(image)[0]  # type: ignore[operator]
        except InputError as error:
            common.say(f"{found.path}: {getattr(error, 'cause', error)}")
    if signatures:
        write_signatures(output, metric, signatures)
    common.say(f"{len(signatures)} signatures saved, {len(files) - len(signatures)} failed")
    sys.exit(len(signatures) < len(files))
