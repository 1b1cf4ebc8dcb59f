"""Keeping two runs from writing one output."""

import contextlib
import os
import zlib
from collections.abc import Iterator
from pathlib import Path

from enhtorch.errors import FileError

# The workers of a killed run hold its lock until they notice, which takes them up to five seconds.
_WAIT_SECONDS = 10


def hidden_beside(path: Path, ending: str) -> Path:
    """Return a short, hidden name that every run finds for this output."""
    path = Path(os.path.realpath(path))
    return path.with_name(f".enhtorch-{zlib.crc32(os.fsencode(path.name)):08x}{ending}")


def lock_of(output: Path) -> Path:
    return hidden_beside(output, ".lock")


@contextlib.contextmanager
def locked(output: Path) -> Iterator[None]:
    """Hold the output for this run alone, on any file system that has locks."""
    import filelock

    lock = filelock.FileLock(lock_of(output), timeout=_WAIT_SECONDS)
    try:
        if not os.path.exists(output) or output.is_file() or output.is_dir():  # noqa: PTH110
            lock.acquire()
    except filelock.Timeout:
        raise FileError(
            output, "is being written by another run; wait for that one, or choose another output"
        ) from None
    except (OSError, NotImplementedError):
        pass  # If the place cannot be written at all, the writer says so.
    try:
        yield
    finally:
        if lock.is_locked:
            with contextlib.suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()
