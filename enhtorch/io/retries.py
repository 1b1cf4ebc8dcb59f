"""Trying a request again, and the error for one that still fails."""

import datetime
import email.utils
import time
import urllib.error
from collections.abc import Callable
from typing import TypeVar

from enhtorch.errors import FileError, InputError, MissingExtraError, first_line
from enhtorch.io import urls

Result = TypeVar("Result")

NOT_FETCHED = "could not be fetched"
PAUSES = (0.2, 1.0, 4.0)  # The seconds before each further try. Together they outlast a server's restart.
_LONGEST_PAUSE = 600  # A server that asks for more seconds than this is left for a later run.
_BUSY = (408, 429)  # These statuses below 500 mean "later" and not "never".


class FetchError(FileError):
    """A URL could not be read. That says nothing about the file, so it is worth another run."""

    def __init__(self, path: object, cause: str | Exception) -> None:
        text = str(cause) if isinstance(cause, str) else described(cause)
        super().__init__(path, text if text.startswith(NOT_FETCHED) else f"{NOT_FETCHED}: {text}")
        self.is_forbidden = isinstance(cause, PermissionError)


def described(error: Exception) -> str:
    if isinstance(error, FileNotFoundError):
        return "no such file"
    return urls.without_secrets(first_line(error))


def with_retries(url: str, attempt: Callable[[], Result]) -> Result:
    pauses = iter(PAUSES)
    while True:
        try:
            return attempt()
        except (InputError, MissingExtraError):
            raise
        except Exception as error:  # Each protocol has errors of its own.
            # The original error may quote the credentials, so it is not chained.
            if _is_lasting(error) or (pause := next(pauses, None)) is None:
                raise FetchError(url, error) from None
            if (asked := _seconds_asked_for(error)) > _LONGEST_PAUSE:
                raise FetchError(url, f"{described(error)}; the server asks to wait {asked:,.0f} s") from None
            time.sleep(max(pause, asked))


def _is_lasting(error: Exception) -> bool:
    if isinstance(error, urllib.error.HTTPError):
        return error.code < 500 and error.code not in _BUSY
    return isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | ValueError)


def _seconds_asked_for(error: Exception) -> float:
    """Return the wait that Retry-After asks for, in seconds or by the server's date (RFC 9110, 10.2.3)."""
    if not isinstance(error, urllib.error.HTTPError):
        return 0
    if (asked := error.headers.get("Retry-After", "").strip()).isdecimal():
        return float(asked)
    then, now = moment_of(asked), moment_of(error.headers.get("Date"))
    return 0 if then is None else then - (time.time() if now is None else now)


def moment_of(date: str | None) -> float | None:
    """Return the time of an HTTP date, which is always in UTC, or None if it is not one."""
    try:
        return email.utils.parsedate_to_datetime(date or "").replace(tzinfo=datetime.UTC).timestamp()
    except (ValueError, OverflowError):
        return None
