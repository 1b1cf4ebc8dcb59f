"""The `enhtorch` command. Each subcommand imports torch only once it runs."""

import os
import sys
from typing import Any

import click

import enhtorch
from enhtorch.cli import (
    benchmark,
    compare,
    demo,
    distort,
    enhance,
    evaluate,
    import_libsvm,
    rate,
    score,
    signature,
    train,
)
from enhtorch.cli.common import plain_errors
from enhtorch.cli.filter import filter_images


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with plain_errors():
                return super().invoke(ctx)
        except BrokenPipeError:  # The reader has what it wanted. Python must not flush into the pipe again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except KeyboardInterrupt:
            click.echo("\nstopped; finished work is kept", err=True)
            ctx.exit(130)


@click.group(
    "enhtorch",
    cls=_Commands,
    commands=[
        *(demo.demo, score.score, enhance.enhance, evaluate.evaluate, distort.distort, rate.rate),
        *(
            compare.compare,
            filter_images,
            benchmark.benchmark,
            signature.signature,
            import_libsvm.import_libsvm,
            train.train,
        ),
    ],
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True, "max_content_width": 100},
)
@click.version_option(enhtorch.__version__, prog_name="enhtorch")
def main() -> None:
    """Judge and enhance images without a reference.

    Exit status: 0 done, 1 some inputs failed, 2 a wrong call.
    """
