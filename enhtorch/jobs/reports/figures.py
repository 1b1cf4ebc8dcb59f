"""Matplotlib figures, with no window and no global state."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from enhtorch.errors import FileError, require
from enhtorch.io.atomic import write_whole

_FORMATS = ("png", "jpg", "jpeg", "svg", "pdf")


def check_figure_path(path: str | os.PathLike[str]) -> str:
    """Return the figure's format. Call this before long work, so that a wrong call fails at once."""
    require("plot", "matplotlib")
    if (kind := Path(path).suffix.lower().lstrip(".")) not in _FORMATS:
        raise FileError(path, f"a plot's name must end in one of .{', .'.join(_FORMATS)}")
    return kind


@contextlib.contextmanager
def figure(path: str | os.PathLike[str], width: float, height: float) -> Iterator[Any]:
    """Yield a figure that is saved when the block ends. Users' labels stay text, even with a $ in them."""
    kind = check_figure_path(path)
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(
        {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    ):
        drawing, file = Figure((width, height), layout="constrained"), io.BytesIO()
        yield drawing
        drawing.savefig(file, format=kind, dpi=100)
    write_whole(path, file.getvalue())
