"""The errors that users can mend, and warnings."""

import importlib.util
import warnings

_warned: set[str] = set()


class InputError(ValueError):
    """A tensor, file or argument cannot be used. The message names it and the cause.

    Examples:
        >>> enhtorch.read_image("missing.jpg")
        Traceback (most recent call last):
        enhtorch.errors.FileError: missing.jpg: No such file or directory
    """


class FileError(InputError):
    """A file cannot be used. `cause` is the message without the file's name."""

    def __init__(self, path: object, cause: str | Exception) -> None:
        self.path = str(path)
        self.cause = getattr(cause, "strerror", None) or str(cause) or type(cause).__name__
        super().__init__(self.path, self.cause)

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


class ScoringError(InputError):
    """A metric cannot score this image, although it may score others."""


class MissingExtraError(ImportError):
    """An optional package is not installed."""


def require(extra: str, *modules: str) -> None:
    """Raise an error that names the extra unless all of `modules` are installed."""
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtraError(
                f"this needs the package {module}, which comes with enhtorch's '{extra}' extra: "
                f"run pip install '.[{extra}]' in a clone of enhtorch"
            )


def missing_package(error: ImportError, name: str | None = None) -> MissingExtraError:
    """Return the error for a package that only some formats need, and that could not be imported."""
    if isinstance(error, MissingExtraError):
        return error
    package = name or error.name or first_line(error)
    return MissingExtraError(f"this format needs the package {package}, which cannot be imported; install it")


def is_dead_worker(error: BaseException) -> bool:
    """Torch reports a killed worker from a signal handler, so the error may surface in any code."""
    return isinstance(error, RuntimeError) and str(error).startswith("DataLoader worker")


def first_line(error: BaseException) -> str:
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def warn_once(message: str, subject: str) -> None:
    """Warn, unless this process has warned about `subject` before."""
    if subject not in _warned:
        _warned.add(subject)
        warnings.warn(message, RuntimeWarning, stacklevel=2)
