"""The record of what a table's images were when they were scored. It lies beside the table.

An entry is {"image", "crc32"}, {"archive", "size", "images", "metadata"} or {"folder"}. Of two
entries about one path, the later holds.
"""

import contextlib
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

from enhtorch.io.journal import Entry, Journal
from enhtorch.io.paths import INPUTS_ENDING

FORMAT = "enhtorch-inputs"
FORMAT_VERSION = 1
# A file is checked in pieces of this many bytes.
_CHUNK = 2**20


def inputs_of(table: Path) -> Journal:
    return Journal(table.with_name(table.name + INPUTS_ENDING), FORMAT, FORMAT_VERSION, "rows")


def recording_inputs(
    table: Path | None, goes_on: bool
) -> contextlib.AbstractContextManager[Callable[[Entry], None]]:
    """Yield a function that records an input. Standard output and pipes get no record."""
    if table is None or (table.exists() and not table.is_file()):
        return contextlib.nullcontext(lambda entry: None)
    return inputs_of(table).writing(goes_on)


def checksum(file: IO[bytes]) -> int:
    """Return the CRC-32 of the rest of the file."""
    total = 0
    while chunk := file.read(_CHUNK):
        total = zlib.crc32(chunk, total)
    return total
