"""A column of many short texts, packed so that each takes 8 bytes beside its letters and not 60."""

import array
import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from enhtorch.io.images.photo import Array

CHUNK = 256  # This many texts are Python objects at a time. More would keep the garbage collector busy.


class Texts(Sequence[str]):
    """It is filled by `extend`. A selection shares its letters."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self._parts: list[str] = []
        self._ends = array.array("q", [0])
        self._rows: Array | None = None
        self.extend(texts)

    def extend(self, texts: Iterable[str]) -> None:
        texts = iter(texts)
        while chunk := list(itertools.islice(texts, CHUNK)):
            self._ends.extend(itertools.accumulate(map(len, chunk), initial=self._ends.pop()))
            self._parts.append("".join(chunk))

    def select(self, rows: Array) -> "Texts":
        chosen = copy.copy(self)
        chosen._rows = rows if self._rows is None else self._rows[rows]  # noqa: SLF001
        return chosen

    def __len__(self) -> int:
        return len(self._ends) - 1 if self._rows is None else len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return self.select(np.arange(*index.indices(len(self))))
        row = range(len(self))[index] if self._rows is None else self._rows[index]
        return self._letters()[self._ends[row] : self._ends[row + 1]]

    def __iter__(self) -> Iterator[str]:
        letters, ends = self._letters(), np.frombuffer(self._ends, np.int64)
        for first in range(0, len(self), CHUNK):
            last = min(first + CHUNK, len(self))
            rows = np.arange(first, last) if self._rows is None else self._rows[first:last]
            yield from [letters[a:b] for a, b in zip(ends[rows].tolist(), ends[rows + 1].tolist())]

    def _letters(self) -> str:
        if len(self._parts) != 1:
            self._parts[:] = ["".join(self._parts)]
        return self._parts[0]
