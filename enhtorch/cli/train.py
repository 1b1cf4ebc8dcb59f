import click

from enhtorch.cli import process
from enhtorch.errors import require


@click.command(
    short_help="Train a head, with Lightning's CLI.",
    add_help_option=False,
    context_settings={"ignore_unknown_options": True},
)
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def train(arguments: tuple[str, ...]) -> None:
    process.prepare()
    require("train", "lightning", "jsonargparse")
    from enhtorch.training.command import run

    run(list(arguments))
