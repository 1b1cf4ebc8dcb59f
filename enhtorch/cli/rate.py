import ipaddress
import socket
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import click

from enhtorch.cli import common
from enhtorch.errors import FileError, InputError, require
from enhtorch.io.atomic import write_whole
from enhtorch.io.paths import Found, refuse_inputs

if TYPE_CHECKING:
    from enhtorch.study import Study


@click.command(short_help="Collect ratings in the browser.")
@click.argument("folder", metavar="DIR", type=common.FOLDER)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    help="The port to listen on. 0 takes any free port.",
)
@click.option("--host", default="127.0.0.1", help="The address to listen on.")
@click.option(
    "--allow-remote", is_flag=True, help="Allow a --host beyond loopback. The link then holds a secret."
)
@click.option(
    "--pairs",
    type=click.Choice(["within", "across"]),
    default="within",
    help="Choose the two images within one scene, or across scenes.",
)
@click.option("--database", type=common.FILE, help="Where the votes are kept.  [default: DIR/study.sqlite]")
@click.option("--export", type=common.FILE, help="Write the ratings here as CSV, and start no server.")
@common.overwrite
def rate(
    folder: Path,
    port: int,
    host: str,
    allow_remote: bool,
    pairs: Literal["within", "across"],
    database: Path | None,
    export: Path | None,
    overwrite: bool,
) -> None:
    """Serve a pairwise rating study of the images in DIR.

    Scenes come from the table that `enhtorch distort` wrote there, or else from subfolders.
    """
    if not export:
        require("study", "fastapi", "uvicorn")
        if not allow_remote and not _is_loopback(host):
            raise InputError(f"{host} is not loopback; add --allow-remote to let other machines vote")
    from enhtorch.study.study import DATABASE, Study

    if export and not (database or folder / DATABASE).exists():
        raise FileError(database or folder / DATABASE, "does not exist, so there are no votes to export")
    study = Study(folder, pairs, database=database)
    if export:
        _export(study, export, overwrite)
    else:
        _serve(study, host, port, study.store.secret() if allow_remote else None)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _export(study: "Study", path: Path, overwrite: bool) -> None:
    inputs = [study.store.path, study.folder / "scores.csv", *(study.folder / name for name in study.images)]
    refuse_inputs([path], [Found(str(file)) for file in inputs])
    common.refuse_existing([] if overwrite else [path])
    if not (rated := len(study.ranking())):
        raise FileError(study.store.path, "holds no votes on these images yet")
    write_whole(path, study.export(path.parent))
    common.say(f"wrote {rated} ratings to {path}; {len(study.images) - rated} images have no votes yet")


def _serve(study: "Study", host: str, port: int, secret: str | None) -> None:
    import uvicorn

    from enhtorch.study.server import create_app

    if not study.has_pairs:
        raise FileError(study.folder, "no scene has two images; add images, or use --pairs across")
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}, port {port}: {error.strerror}; try another --port"
        ) from error
    app = create_app(study, secret, host)
    name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
    common.say(f"{len(study.images)} images; votes are kept in {study.store.path}; Ctrl-C stops")
    click.echo(f"http://{name}:{listener.getsockname()[1]}/{secret + '/' if secret else ''}")
    uvicorn.Server(uvicorn.Config(app, log_level="warning")).run([listener])
