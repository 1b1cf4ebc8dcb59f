import os
import sys
import zlib
from pathlib import Path

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError
from enhtorch.runtime.progress import progress

_TABLE = "scores.csv"
_COLUMNS = ("image", "reference", "scene", "distortion", "parameters", "mos")


@click.command(short_help="Make a test set from photos.")
@click.argument("paths", nargs=-1, required=True)
@click.option("--output", type=common.FOLDER, required=True, help=f"The folder for the images and {_TABLE}.")
@click.option(
    "--preset",
    type=click.Choice(["ccid2014", "htid", "real"]),
    default="ccid2014",
    help="The set of distortions.",
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The seed of the random distortions.")
@common.options(common.overwrite, common.reading)
def distort(
    paths: tuple[str, ...],
    output: Path,
    preset: str,
    seed: int,
    overwrite: bool,
    as_stored: bool,
    max_pixels: int,
) -> None:
    """Write distorted versions of each photo in PATHS, in a folder for each, and a table of them.

    ccid2014 applies that database's 48 transfer curves. htid applies HTID's synthetic distortions,
    with non-local means in place of its denoising network. real simulates night shots, haze, water
    and what enhancers make of them, and needs the train extra. Fill in the table's `mos` column, or
    run `enhtorch rate` on the folder, and `enhtorch evaluate` reads the result.
    """
    import numpy as np
    import torch

    from enhtorch.distortions.presets import PRESETS
    from enhtorch.io.atomic import write_whole
    from enhtorch.io.images.encoding import write_photo
    from enhtorch.io.images.photo import Photo
    from enhtorch.io.images.reading import read_image
    from enhtorch.io.outputs import plan_folders
    from enhtorch.io.tables.results import encode_table
    from enhtorch.ops.checks import check_images

    files = common.listed_images(paths, exclude=output)
    folders = plan_folders(files, output)
    common.refuse_existing([] if overwrite else [output / _TABLE, *folders.values()])
    rows, failed = [], 0
    try:
        for path, folder in progress(folders.items(), len(folders)):
            try:
                image = read_image(path, dtype=torch.uint8, as_stored=as_stored, max_pixels=max_pixels)
                check_images(image[None])
            except InputError as error:
                common.say(error if isinstance(error, FileError) else f"{path}: {error}")
                failed += 1
                continue
            scene = folder.relative_to(output).as_posix()
            random = np.random.default_rng([seed, zlib.crc32(os.fsencode(scene))])
            for number, (kind, parameters, version) in enumerate(PRESETS[preset](image, random)):
                name = f"{scene}/{number:02}_{kind}.png"
                write_photo(output / name, Photo(version.permute(1, 2, 0).numpy()))
                rows.append(dict(zip(_COLUMNS, (name, f"{scene}/00_identity.png", scene, kind, parameters))))
    finally:
        if rows:
            write_whole(output / _TABLE, encode_table(rows, _COLUMNS))
    common.say(f"wrote {len(rows)} images of {len(folders) - failed} scenes to {output}")
    sys.exit(bool(failed))
