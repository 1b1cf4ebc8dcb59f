"""Opening an image's bytes, wherever they are, so that every failure and warning names them."""

import contextlib
import io
import logging
import os
import stat
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

from PIL import Image, PngImagePlugin, UnidentifiedImageError

from enhtorch.errors import FileError, InputError, missing_package
from enhtorch.io.containers.archives import open_archive, split_member
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS, SIGNATURE_BYTES, byte_limit, recognise
from enhtorch.io.images.unread import not_an_image, unread_form
from enhtorch.io.urls import ONLY_IN_COMMANDS, is_url, without_secrets


class Named(NamedTuple):
    """A file's content, and what to call it in messages."""

    name: str
    content: bytes


Source = str | os.PathLike[str] | bytes | bytearray | memoryview | IO[bytes] | Named


def name_of(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return without_secrets(os.fspath(source))
    name = getattr(source, "name", None)
    return name if isinstance(name, str) else f"<{type(source).__name__}>"


@contextlib.contextmanager
def opened(source: Source, max_pixels: int = DEFAULT_MAX_PIXELS) -> Iterator[tuple[IO[bytes], str]]:
    """Yield the file and its format. Whatever fails while it is open becomes a FileError."""
    name = name_of(source)
    try:
        with _as_file(source, max_pixels) as file, _pillows_limits, _named_warnings(name):
            start = file.read(SIGNATURE_BYTES)
            if (kind := recognise(start)) is None:
                raise InputError(not_an_image(start))
            file.seek(0)
            try:
                yield file, kind
            except (InputError, ImportError, MemoryError):
                raise
            except Exception as error:
                if not file.closed and (form := unread_form(file, kind, error)):
                    raise InputError(form) from error
                raise
    except InputError as error:
        raise FileError(name, error) from None
    except ImportError as error:
        raise FileError(name, missing_package(error)) from None
    except MemoryError as error:
        raise FileError(name, "does not fit in memory") from error
    except UnidentifiedImageError as error:
        raise FileError(name, "is damaged: its header cannot be read") from error
    except Exception as error:  # Decoders raise all kinds of errors on damaged bytes.
        if "MAX_TEXT" in str(error) or "text chunks" in str(error):
            raise FileError(name, f"has over {_TEXT_LIMIT >> 20} MB of metadata; strip it") from error
        raise FileError(
            name, getattr(error, "strerror", None) or f"is damaged or cut short ({error})"
        ) from error


def _as_file(source: Source, max_pixels: int) -> IO[bytes]:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if is_url(os.fspath(source)):
            raise InputError(ONLY_IN_COMMANDS)
        if not os.path.lexists(path) and (member := split_member(os.fspath(source))):
            for _, packed in open_archive(member[0]).read(member[1:], byte_limit(max_pixels)):
                return io.BytesIO(packed)
            raise InputError("is not in that archive")
        if not stat.S_ISREG(mode := path.stat().st_mode):
            raise InputError(
                "is a folder, or one that cannot be listed" if stat.S_ISDIR(mode) else "is not a file"
            )
        return path.open("rb")
    if isinstance(source, io.TextIOBase):
        raise InputError("is open as text; open it with the mode 'rb'")
    content = (
        source.content if isinstance(source, Named) else source.read() if hasattr(source, "read") else source
    )
    if not isinstance(content, bytes | bytearray | memoryview):
        raise InputError("is not a path, bytes or a binary file")
    if not content and hasattr(source, "tell") and source.seekable() and source.tell():  # type: ignore[union-attr]
        raise InputError("has been read to its end; call .seek(0) first")
    return io.BytesIO(content)


_TEXT_LIMIT = 2**27


class _RaisedLimits:
    """Pillow's limits are global, and lower than ours. They are raised while any thread is reading."""

    _ours = (
        (Image, "MAX_IMAGE_PIXELS", None),
        (PngImagePlugin, "MAX_TEXT_CHUNK", _TEXT_LIMIT),
        (PngImagePlugin, "MAX_TEXT_MEMORY", _TEXT_LIMIT),
    )

    def __init__(self) -> None:
        self._lock, self._readers = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._readers += 1
            if self._readers == 1:
                self._theirs = [(module, name, getattr(module, name)) for module, name, _ in self._ours]
                for setting in self._ours:
                    setattr(*setting)

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._readers -= 1
            for setting in () if self._readers else self._theirs:
                setattr(*setting)


_pillows_limits = _RaisedLimits()


@contextlib.contextmanager
def _named_warnings(name: str) -> Iterator[None]:
    """Add the file's name to the decoders' warnings and logs, and drop them if the file then fails."""
    notes: list[str] = []
    thread, loggers = threading.get_ident(), [logging.getLogger(name) for name in ("tifffile", "imagecodecs")]

    def keep(record: logging.LogRecord) -> bool:
        if is_ours := record.thread == thread and record.levelno >= logging.WARNING:
            notes.append(record.getMessage())
        return not is_ours

    for logger in loggers:
        logger.addFilter(keep)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            warnings.filterwarnings("ignore", module="PIL")  # They concern metadata that spoils no pixel.
            yield
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
    for note in dict.fromkeys([*notes, *(str(warning.message) for warning in caught)]):
        warnings.warn(f"{name}: {note}", stacklevel=1)
