from pathlib import Path

import click

from enhtorch.cli import common
from enhtorch.io.paths import Found, refuse_inputs


@click.command("import-libsvm", short_help="Convert the BIQME authors' model.")
@click.argument("model")
@click.argument("ranges", metavar="RANGE")
@click.option("--output", type=common.FILE, required=True, help="The weights file, .safetensors.")
@common.overwrite
def import_libsvm(model: str, ranges: str, output: Path, overwrite: bool) -> None:
    """Convert the BIQME authors' LIBSVM MODEL and svm-scale RANGE file to a weights file.

    With it, `--weights` gives the scores that the literature reports.
    """
    from enhtorch import heads

    refuse_inputs([output], [Found(model), Found(ranges)])
    common.refuse_existing([] if overwrite else [output])
    heads.import_libsvm(model, ranges).save(output)
    common.say(f"wrote {output}")
