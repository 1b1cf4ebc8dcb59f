"""Matching each image to its original by name."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from enhtorch.errors import FileError, InputError
from enhtorch.io.paths import Found, find_images
from enhtorch.io.signatures import FOR_ALL, read_signatures
from enhtorch.jobs.score.jobs import Job
from enhtorch.metrics.base import Metric, ReducedReferenceMetric
from enhtorch.metrics.custom import name_of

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
        self._has_folders = len({Path(name).parent for name in originals}) > 1
        for name in originals:
            for key in _keys(Path(name)) if Path(name).name else ():
                self._names.setdefault(key, []).append(name)

    def __call__(self, image: Found) -> T:
        for key in _keys(image.relative) if image.relative.name else ():
            matches = [name for name in self._names.get(key, []) if self._may_pair(image, Path(name))]
            if len(matches) == 1:
                return self.originals[matches[0]]
            if matches:
                raise InputError(
                    f"several references in {self.where} match its name: {', '.join(matches[:3])}"
                )
        raise InputError(f"no reference in {self.where} matches its name and folder")

    def _may_pair(self, image: Found, original: Path) -> bool:
        """Say whether two paths may match. One's folders must end the other's, so b/0.png is not a/0.png."""
        is_alone = image.root is None and self._has_folders
        folders = (Path(image.path).absolute() if is_alone else image.relative).parent.parts
        return all(a == b for a, b in zip(folders[::-1], original.parent.parts[::-1]))


class Matcher:
    """Pairs each image with what the metrics need of its original, and with the enhancer's input."""

    def __init__(
        self,
        metrics: Mapping[str, Metric],
        reference: str | None,
        signatures: Path | None,
        source: str | None,
    ) -> None:
        # Without --source, the one original that is given is the enhancer's input too.
        needs_no_original = {"nothing", "source"} if source else {"nothing"}
        comparing = [metric for metric in metrics.values() if metric.needs not in needs_no_original]
        metric, original = next(iter(comparing), None), reference or signatures
        name, is_reduced = name_of(metric), isinstance(metric, ReducedReferenceMetric)
        needs = {metric.needs for metric in metrics.values()}
        if (original and not comparing) or (source and "source" not in needs):
            unused = "source" if source and "source" not in needs else "reference"
            raise InputError(f"a blind metric takes no {unused}; choose another with --metric")
        if "source" in needs and not source and (needs - {"nothing", "source"} or not original):
            raise InputError("LOE, Artefacts and their like need --source, the enhancer's inputs")
        if comparing and bool(reference) == bool(signatures):
            raise InputError(
                f"{name} needs --reference" + (" or --signatures, and not both" if is_reduced else "")
            )
        if signatures and len(comparing) > 1:
            raise InputError("signatures serve one metric; for several, use --reference")
        if signatures and not is_reduced:
            raise InputError(f"{name} needs the whole original: use --reference")
        self.original = original and str(Path(original).absolute())
        self.files: list[str] = []
        self._find: Callable[[Found], Any] = self._finder(reference, "reference")
        self._find_source = self._finder(source, "source")
        if isinstance(metric, ReducedReferenceMetric) and signatures:
            stored = read_signatures(signatures, name.lower(), metric.signature_size)
            self._find = ByName({key: value.tolist() for key, value in stored.items()}, signatures)
            if list(stored) == [FOR_ALL]:
                self._find = lambda image: stored[FOR_ALL].tolist()

    def _finder(self, path: str | None, role: str) -> Callable[[Found], str | None]:
        if path and not Path(path).exists():
            raise FileError(path, f"no such {role}")
        originals = find_images([path]).files if path else []
        self.files += [found.path for found in originals]
        if path and Path(path).is_dir():
            return ByName({found.relative.as_posix(): found.path for found in originals}, path)
        return lambda image: path

    def job(self, image: Found) -> Job:
        try:
            return Job(image.path, self._find(image), source=self._find_source(image))
        except InputError as error:
            return Job(image.path, error=str(error))
