"""The methods of a comparison: their folders, their names, and which of them is only the input."""

import filecmp
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from enhtorch.errors import FileError, InputError

PathLike = str | os.PathLike[str]


class Method(NamedTuple):
    """A folder of results, and what a table calls it."""

    folder: str
    name: str


def methods_of(given: Mapping[str, PathLike] | Sequence[PathLike]) -> dict[str, Method]:
    """Key each method by the name that it was given, or else by its path. A list may hold NAME=DIR."""
    if isinstance(given, Mapping):
        pairs = [(name, str(path)) for name, path in given.items()]
    else:
        pairs = [_split(str(path)) for path in ([given] if isinstance(given, str | os.PathLike) else given)]
    if not pairs:
        raise InputError("name at least one folder of results")
    unnamed = [folder for name, folder in pairs if not name]
    methods: dict[str, Method] = {}
    for name, folder in pairs:
        if (name or folder) in methods:
            raise FileError(name or folder, "is named twice")
        others = [other for other in unnamed if other != folder] + [other for other, _ in pairs if other]
        methods[name or folder] = Method(folder, name or _telling_part(folder, others))
    return methods


def _split(text: str) -> tuple[str, str]:
    """Split NAME=DIR. A folder such as lr=0.1 is taken whole, if it exists."""
    name, equals, folder = text.partition("=")
    return (name, folder) if equals and not Path(text).is_dir() else ("", text)


def _runs(path: str) -> list[tuple[str, ...]]:
    """List every run of consecutive parts of a path: the shortest first, and of those the last first."""
    parts = Path(path).parts
    return [
        parts[end - length : end]
        for length in range(1, len(parts) + 1)
        for end in range(len(parts), length - 1, -1)
    ]


def _telling_part(folder: str, others: Sequence[str]) -> str:
    """Return the shortest part of the path that no other has: "ours" of results/ours/images."""
    taken = {run for other in others for run in _runs(other)}
    return next((Path(*run).as_posix() for run in _runs(folder) if run not in taken), folder)


def is_the_input(results: Mapping[str, str], sources: Mapping[str, str], scenes: Sequence[str]) -> bool:
    """Tell whether a method's files are the enhancer's inputs, or copies of them."""
    return bool(sources) and all(
        filecmp.cmp(results[scene], sources[scene], shallow=False) for scene in scenes
    )
