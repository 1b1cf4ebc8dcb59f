"""Files that appear whole or not at all."""

import os
from pathlib import Path

from enhtorch.errors import FileError


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write `content` under a hidden name, and give it its real name once it is on the disk."""
    path = Path(path)
    partial = path.with_name(f".enhtorch-{os.urandom(6).hex()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from error


def read_whole(path: str | os.PathLike[str]) -> bytes:
    try:
        return Path(path).read_bytes()
    except (OSError, ValueError) as error:
        raise FileError(path, error) from error
