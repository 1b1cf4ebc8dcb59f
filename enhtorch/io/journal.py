"""Files of JSON lines under a versioned header, which grow entry by entry and survive a kill."""

import contextlib
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from enhtorch.errors import FileError
from enhtorch.io.versions import check_format

Entry = dict[str, Any]


class Journal(NamedTuple):
    """`counts` is the word for the pieces of work that its entries stand for."""

    path: Path
    format: str
    version: int
    counts: str

    def entries(self) -> Iterator[Entry]:
        """Yield the entries, if there is a file. A line that a kill tore is passed over."""
        if not os.path.isfile(self.path):  # noqa: PTH113
            return
        try:
            with self.path.open("rb") as file:
                if header := file.readline():
                    check_format(self.path, _parsed(header), self.format, self.version)
                yield from filter(None, map(_parsed, file))
        except OSError as error:
            raise FileError(self.path, error) from error

    @contextlib.contextmanager
    def writing(self, goes_on: bool) -> Iterator[Callable[[Entry], None]]:
        """Yield a function that writes an entry at once."""

        def put(line: str) -> None:
            try:
                content = line.encode() + b"\n"
                while content:
                    content = content[file.write(content) :]
            except OSError as error:
                advice = f"finished {self.counts} are kept, and --resume goes on from them"
                raise FileError(self.path, f"{error.strerror}; {advice}") from error

        try:
            file = self.path.open("ab" if goes_on else "wb", buffering=0)
        except OSError as error:
            raise FileError(self.path, f"cannot be written: {error.strerror}") from error
        with file:
            # The empty line ends one that a kill may have torn.
            put("" if file.tell() else json.dumps({"format": self.format, "format_version": self.version}))
            yield lambda entry: put(json.dumps(entry))


def _parsed(line: bytes) -> Entry | None:
    try:
        return dict(json.loads(line))
    except (ValueError, TypeError):
        return None
