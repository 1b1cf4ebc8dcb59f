"""Options and messages that several subcommands share."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from enhtorch.errors import InputError, MissingExtraError, is_dead_worker
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.locks import locked
from enhtorch.io.paths import Found, find_images
from enhtorch.io.text import printable
from enhtorch.io.urls import without_secrets
from enhtorch.metrics.registry import METRICS

if TYPE_CHECKING:
    import torch

    from enhtorch.jobs.score.files import FileScorer
    from enhtorch.metrics.base import Metric

Command = Callable[..., Any]
FILE = click.Path(dir_okay=False, path_type=Path, readable=False)
FOLDER = click.Path(file_okay=False, path_type=Path)


def options(*decorators: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


as_stored = click.option(
    "--as-stored", is_flag=True, help="Ignore EXIF orientation and colour profiles, as MATLAB's imread does."
)
reading = options(
    as_stored,
    click.option(
        "--max-megapixels",
        "max_pixels",
        type=click.FloatRange(0, 1e6, min_open=True),
        default=DEFAULT_MAX_PIXELS // 10**6,
        callback=lambda context, option, value: round(value * 1e6),
        help="Refuse images with more megapixels than this.",
    ),
)


def _set_device(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    """Select the CUDA device, so that pinning memory does not initialise GPU 0.

    This changes the whole process, so a command may do it and the library may not.
    """
    if name and name.startswith("cuda:"):
        import torch

        from enhtorch.runtime.devices import pick_device

        torch.cuda.set_device(pick_device(name))
    return name


device = click.option(
    "--device",
    callback=_set_device,
    help="The device to compute on, such as cpu or cuda:1.  [default: a GPU if there is one]",
)
workers = click.option(
    "--workers", type=click.IntRange(0), help="The number of worker processes.  [default: one for each core]"
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace outputs that exist.")
resume = click.option("--resume", is_flag=True, help="Keep what an earlier run finished, and do the rest.")
report = click.option("--report", type=FILE, help="Write a page with the results and pictures here, as HTML.")
short_side = click.option(
    "--short-side", type=int, help="Resize each image to this short side before it is scored."
)


def _known_encoding(context: click.Context, option: click.Parameter, name: str | None) -> str | None:
    try:
        "a".encode(name or "utf-8")
    except LookupError:
        raise click.BadParameter(f"{name} is not an encoding that Python knows") from None
    return name


name_encoding = click.option(
    "--name-encoding",
    callback=_known_encoding,
    help="The encoding of file names in archives, if it is not UTF-8, such as cp932 or gbk.",
)
keep_bars = click.option(
    "--keep-bars",
    is_flag=True,
    help="Treat flat bars around a picture as part of it, as the papers' methods do.",
)
lower_is_better = click.option(
    "--lower-is-better",
    multiple=True,
    metavar="NAME",
    help="Say that lower is better for this metric or column of your own.",
)
protocol = options(
    click.option(
        "--channel",
        type=click.Choice(["rgb", "y"]),
        help="Compute PSNR and SSIM on RGB, or on the Y of YCbCr.  [default: rgb]",
    ),
    click.option(
        "--crop-border",
        type=click.IntRange(0),
        help="Leave this many pixels at each edge out of PSNR and SSIM.",
    ),
    click.option(
        "--match-mean", is_flag=True, help="For PSNR and SSIM, scale each image to its truth's mean."
    ),
)


class OpenChoice(click.Choice):
    """A choice that lists our names but accepts any, since a name may also be a user's MODULE:NAME."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


def metric(default: str, name: str = "names") -> Callable[[Command], Command]:
    return click.option(
        "--metric",
        name,
        multiple=True,
        type=OpenChoice(list(METRICS)),
        metavar="NAME",
        help=f"{', '.join(METRICS)}; MODULE:NAME for your own; or one of pyiqa's, if that is installed. "
        f"May be repeated.  [default: {default}]",
    )


def say(message: object) -> None:
    click.echo(printable(without_secrets(str(message))), err=True)


def listed_images(
    paths: Iterable[str], exclude: Path | None = None, *, archives: bool = False
) -> list[Found]:
    listing = find_images(paths, exclude, archives=archives)
    if listing.skipped:
        say(listing.describe_skipped())
    return listing.files


def working_device(name: str | None) -> "torch.device":
    from enhtorch.ops.backend import kernel_source
    from enhtorch.runtime.devices import pick_device

    device = pick_device(name)
    if device.type == "cuda" and kernel_source(device):
        say("building the GPU kernels at their first use; Triton keeps them, so only a first run waits long")
    return device


def file_scorer(metrics: "Mapping[str, Metric]", options: dict[str, Any], **measuring: Any) -> "FileScorer":
    from enhtorch.jobs.score.files import FileScorer
    from enhtorch.jobs.score.measures import Measures

    return FileScorer(
        Measures(metrics, **measuring),
        working_device(options["device"]),
        options["as_stored"],
        options["max_pixels"],
        batch_pixels=round((options.get("batch_megapixels") or 0) * 1e6) or None,
        compiled=options.get("compiled", False),
    )


def refuse_existing(outputs: Iterable[Path | None], advice: str = "add --overwrite to replace it") -> None:
    for output in outputs:
        if output is not None and output.exists():
            raise InputError(f"{output}: exists; {advice}")


def hold(output: Path | None) -> None:
    """Lock this output against other runs until the command ends."""
    if output is not None:
        click.get_current_context().with_resource(locked(output))


def check_restart(resume: bool, overwrite: bool) -> None:
    if resume and overwrite:
        raise InputError("--resume keeps earlier work and --overwrite replaces it; choose one")


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Show warnings, and errors that the user can mend, without a traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *place, **stream: say(f"warning: {message}")
        try:
            yield
        except (InputError, MissingExtraError) as error:
            say(f"error: {error}")
            sys.exit(2)
        except RuntimeError as error:
            if not is_dead_worker(error):
                raise
            say(
                "error: a worker process was killed, most often for lack of memory. Finished work is kept; "
                "go on with --resume, and with fewer --workers or a lower --max-megapixels"
            )
            sys.exit(2)
