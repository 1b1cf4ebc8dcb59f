"""Loading and running code that a user brings, such as a metric or an enhancement network."""

import contextlib
import functools
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch import nn

from enhtorch.errors import InputError, ScoringError, first_line
from enhtorch.ops.modes import is_out_of_memory


def import_named(name: str) -> Any:
    """Return the object that MODULE:NAME names, or a new instance if that is a class."""
    module, _, attribute = name.partition(":")
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))  # It goes last, so that no file here takes the place of a package.
    with loading(name):
        found = functools.reduce(getattr, attribute.split("."), importlib.import_module(module))
        return found() if isinstance(found, type) else found


@contextlib.contextmanager
def printing_to_stderr() -> Iterator[None]:
    """Keep what a user's code prints out of a table on standard output."""
    with contextlib.redirect_stdout(sys.stderr):
        yield


@contextlib.contextmanager
def loading(name: str) -> Iterator[None]:
    """Turn any failure of a user's code into an error that names it."""
    try:
        with printing_to_stderr():
            yield
    except Exception as error:
        raise InputError(f"{name} cannot be loaded ({type(error).__name__}: {first_line(error)})") from error


@contextlib.contextmanager
def running(function: Any, name: str) -> Iterator[None]:
    """Run a user's function or module in eval mode. A failure becomes an error for the image at hand.

    Dropout and batch statistics would make a result depend on chance and on its batch.
    """
    parts = [part for part in function.modules() if part.training] if isinstance(function, nn.Module) else []
    for part in parts:
        part.training = False
    try:
        yield
    except Exception as error:
        if is_out_of_memory(error):
            raise
        raise ScoringError(f"{name} raised {type(error).__name__}: {first_line(error)}") from error
    finally:
        for part in parts:
            part.training = True
