"""Matching each image to its original by name."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from enhtorch.errors import FileError, InputError
from enhtorch.io.paths import Found, find_images
from enhtorch.io.signatures import FOR_ALL, read_signatures
from enhtorch.metrics.base import ReducedReferenceMetric
from enhtorch.metrics.learned import LearnedMetric
from enhtorch.scoring.jobs import Job

T = TypeVar("T")


def _keys(relative: Path) -> tuple[tuple[int, str], ...]:
    return tuple(
        enumerate((relative.as_posix(), relative.with_suffix("").as_posix(), relative.name, relative.stem))
    )


class ByName(Generic[T]):
    """Tries the path below the folder, that path without its extension, the file's name, and its stem."""

    def __init__(self, originals: dict[str, T], where: object) -> None:
        self.originals, self.where = originals, where
        self._names: dict[tuple[int, str], list[str]] = {}
        for name in originals:
            for key in _keys(Path(name)) if Path(name).name else ():
                self._names.setdefault(key, []).append(name)

    def __call__(self, image: Found) -> T:
        for key in _keys(image.relative) if image.relative.name else ():
            if len(matches := self._names.get(key, [])) == 1:
                return self.originals[matches[0]]
            if matches:
                raise InputError(
                    f"several references in {self.where} match its name: {', '.join(matches[:3])}"
                )
        raise InputError(f"no reference in {self.where} matches its name")


class Matcher:
    """Pairs each image with what the metric needs of its original."""

    def __init__(self, metrics: Sequence[object], reference: str | None, signatures: Path | None) -> None:
        comparing = [metric for metric in metrics if not isinstance(metric, LearnedMetric)]
        metric, source = next(iter(comparing), None), reference or signatures
        name, is_reduced = type(metric).__name__, isinstance(metric, ReducedReferenceMetric)
        if source and not comparing:
            raise InputError("a blind metric takes no reference; choose another with --metric")
        if comparing and bool(reference) == bool(signatures):
            raise InputError(
                f"{name} needs --reference" + (" or --signatures, and not both" if is_reduced else "")
            )
        if signatures and len(comparing) > 1:
            raise InputError("signatures serve one metric; for several, use --reference")
        if signatures and not is_reduced:
            raise InputError(f"{name} needs the whole original: use --reference")
        self.source = source and str(Path(source).absolute())
        self.files: list[str] = []
        self._find: Callable[[Found], str | list[float] | None] = lambda image: None
        if isinstance(metric, ReducedReferenceMetric) and signatures:
            stored = read_signatures(signatures, name.lower(), metric.signature_size)
            self._find = ByName({key: value.tolist() for key, value in stored.items()}, signatures)
            if list(stored) == [FOR_ALL]:
                self._find = lambda image: stored[FOR_ALL].tolist()
        elif reference:
            if not Path(reference).exists():
                raise FileError(reference, "no such reference")
            originals = find_images([reference]).files
            self.files = [found.path for found in originals]
            self._find = ByName({found.relative.as_posix(): found.path for found in originals}, reference)
            if not Path(reference).is_dir():
                self._find = lambda image: reference

    def job(self, image: Found) -> Job:
        try:
            return Job(image.path, self._find(image))
        except InputError as error:
            return Job(image.path, error=str(error))
