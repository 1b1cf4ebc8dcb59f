"""Passing values between processes, with their tensors mapped and not copied.

Torch would pass tensors through /dev/shm, which is tiny in a container. Linux's files in memory have no such
limit. Where there are none, a value travels as bytes in the message itself.
"""

import contextlib
import functools
import io
import mmap
import os
import pickle
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple

import torch
from torch import Tensor

_ALIGNMENT = 64  # Each array starts on a cache line.


class Message(NamedTuple):
    """A pickled value.

    Attributes:
        path: of the file that holds it, if there is one. Its answer follows it there.
        spans: where the pickle and then each of its arrays start and end.
        content: those bytes, if no file could take them.
    """

    path: str | None
    spans: list[tuple[int, int]]
    content: bytes | None = None

    @classmethod
    def of(cls, value: Any, path: str | None, start: int = 0) -> "Message":
        if path is not None:
            with contextlib.suppress(OSError), Path(path).open("r+b") as file:
                file.seek(start)
                return cls(path, _write(value, file))
        spans = _write(value, content := io.BytesIO())
        return cls(path, spans, content.getvalue())

    def answer(self, value: Any) -> "Message":
        return self.of(value, self.path, self.spans[-1][1])

    def value(self, when_unused: Callable[[], None] = lambda: None) -> Any:
        """Return the value. `when_unused` is called once no tensor of it is left that reads the file."""
        if self.content is None:
            with Path(str(self.path)).open("rb") as file:
                memory = memoryview(mapping := mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY))
            weakref.finalize(mapping, when_unused)
        else:
            memory = memoryview(bytearray(self.content))
            when_unused()
        pickled, *arrays = (memory[start:end] for start, end in self.spans)
        return pickle.loads(pickled, buffers=arrays)


class MemoryFiles(contextlib.ExitStack):
    """Files in memory that this process owns until it closes them, and that its workers can open.

    Each is used again and again, since fresh pages cost more than the bytes that are written to them.
    """

    def __init__(self) -> None:
        super().__init__()
        self._free: list[str | None] = []

    def send(self, value: Any) -> Message:
        return Message.of(value, self._free.pop() if self._free else self._new_path())

    def receive(self, answer: Message) -> Any:
        return answer.value(functools.partial(self._free.append, answer.path))

    def _new_path(self) -> str | None:
        try:
            descriptor = os.memfd_create("enhtorch")
            self.callback(os.close, descriptor)
            path = Path(f"/proc/{os.getpid()}/fd/{descriptor}")
            # /proc may show another namespace's processes, or hide this one's files from its workers.
            is_ours = os.path.samestat(path.stat(), os.fstat(descriptor))
            return str(path) if is_ours and path.lstat().st_uid == os.geteuid() else None
        except (AttributeError, OSError):
            return None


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
