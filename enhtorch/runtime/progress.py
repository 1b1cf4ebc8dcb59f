"""A progress bar."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

import click

T = TypeVar("T")


def progress(items: Iterable[T], total: int | None, label: str = "") -> Iterator[T]:
    """Yield the items, with a bar if standard error is a terminal."""
    with click.progressbar(
        items, total, label, hidden=not sys.stderr.isatty(), show_pos=True, file=sys.stderr
    ) as bar:
        yield from bar
