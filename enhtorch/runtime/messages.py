"""Passing values between processes, with their tensors mapped and not copied.

Torch would pass tensors through /dev/shm, which is tiny in a container. Linux's files in memory have no such
limit. Where there are none, a value travels as bytes in the message itself.
"""

import contextlib
import io
import mmap
import os
import pickle
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

_ALIGNMENT = 64  # Each array starts on a cache line.


class MemoryFile:
    """A file in memory that this process owns, and its workers can open.

    Attributes:
        path: None if this system has no such files.
    """

    def __init__(self) -> None:
        self.path: str | None = None
        self._closing = contextlib.ExitStack()
        with contextlib.suppress(AttributeError, OSError):
            descriptor = os.memfd_create("enhtorch")
            self._closing.callback(os.close, descriptor)
            path = Path(f"/proc/{os.getpid()}/fd/{descriptor}")
            # /proc may show another namespace's processes, or hide this one's files from its workers.
            if os.path.samestat(path.stat(), os.fstat(descriptor)) and path.lstat().st_uid == os.geteuid():
                self.path = str(path)

    def close(self) -> None:
        """Its memory is freed once no tensor of it is left."""
        self._closing.close()


class Message(NamedTuple):
    """A pickled value.

    Attributes:
        path: of the file that holds it, and that its answer is added to.
        spans: where the pickle and then each of its arrays start and end.
        content: those bytes, if the file could not take them.
    """

    path: str | None
    spans: list[tuple[int, int]]
    content: bytes | None = None

    @classmethod
    def of(cls, value: Any, path: str | None) -> "Message":
        if path is not None:
            with contextlib.suppress(OSError), Path(path).open("ab") as file:
                return cls(path, _write(value, file))
        spans = _write(value, content := io.BytesIO())
        return cls(path, spans, content.getvalue())

    def value(self) -> Any:
        if self.content is None:
            with Path(str(self.path)).open("rb") as file:
                memory = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
        else:
            memory = memoryview(bytearray(self.content))
        pickled, *arrays = (memory[start:end] for start, end in self.spans)
        return pickle.loads(pickled, buffers=arrays)


def _write(value: Any, file: IO[bytes]) -> list[tuple[int, int]]:
    start, arrays = file.tell(), list[pickle.PickleBuffer]()
    _TensorsAsArrays(file, protocol=5, buffer_callback=arrays.append).dump(value)
    spans = [(start, file.tell())]
    for array in arrays:
        file.write(bytes(-file.tell() % _ALIGNMENT))
        spans.append((file.tell(), file.tell() + file.write(array.raw())))
    return spans


class _TensorsAsArrays(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        return (_tensor, (thing.numpy(),)) if isinstance(thing, Tensor) else NotImplemented


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(array)
