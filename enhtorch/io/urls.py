"""URLs as text: shard patterns, and credentials that must stay out of tables and messages."""

import os
import re
from collections.abc import Iterable, Iterator

from enhtorch.errors import InputError

ONLY_IN_COMMANDS = "is a URL, which only `score`, `filter` and `train` read"
# Two letters at least, since C://photos is a path on Windows. fsspec chains protocols with two colons.
_URL = re.compile(r"(\w+::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)
# A lone name before @ is a token only on the web. In abfs://container@account it is part of the address.
_LOGIN = re.compile(
    r"(?:(?<=http://)|(?<=https://))[^/\s]*@|(?<=://)[^/\s:\[]*:(?!\d+/)[^@\s]*@(?:[^/\s]*@)?", re.IGNORECASE
)
# In a bucket, ? is part of a name. Even there, a message hides what looks like a signature after it.
_QUERY = re.compile(r"(https?://[^\s?]*|://[^\s?]*(?=\?\S*=))\?[^\s'\"]*[^\s'\":,;]", re.IGNORECASE)
_WEB = re.compile("(^|::)https?://", re.IGNORECASE)
_TOP = re.compile(r".*?://[^/]*")
_BRACES = re.compile(r"\{(?:(\d+)\.\.(\d+)|([^{}]*,[^{}]*))\}")
# Everything but the code that connects knows a URL by its public form alone.
_full_urls: dict[str, str] = {}


def is_url(path: str) -> bool:
    return "://" in path and _URL.match(path) is not None


def is_web(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def has_query(url: str) -> bool:
    """Say whether a ? in this URL would start a query, which it does only on the web."""
    return _WEB.search(url) is not None


def without_secrets(text: str) -> str:
    """Remove the login and the query from every URL in the text."""
    return _QUERY.sub(r"\1", _LOGIN.sub("", text))


def remember(url: str) -> str:
    """Return the URL without its login and query, which `full` gives back within this process."""
    public = _LOGIN.sub("", url)
    public = public.partition("?")[0] if has_query(url) else public
    if public != url:
        _full_urls[public] = url
        if not has_query(url) and (top := _TOP.match(public)):  # A bucket's login holds for all its files.
            _full_urls[top[0]] = url[: len(url) - len(public) + top.end()]
    return public


def remember_all(urls: Iterable[str]) -> None:
    """Remember each of the URLs, and refuse two that only their secrets tell apart."""
    seen: dict[str, str] = {}
    for url in urls:
        if seen.setdefault(public := remember(url), url) != url:
            raise InputError(
                f"{public} is given with two queries or logins. Those are never stored, "
                "so a table could not tell the two apart"
            )


def full(public: str) -> str:
    if public in _full_urls or has_query(public) or not (top := _TOP.match(public)):
        return _full_urls.get(public, public)
    return _full_urls.get(top[0], top[0]) + public[top.end() :]


def expand(pattern: str) -> Iterator[str]:
    """Expand {000..999} and {a,b} as a shell does, unless a file has that very name."""
    braces = _BRACES.search(pattern.partition("?")[0] if has_query(pattern) else pattern)
    if braces is None or os.path.lexists(pattern):
        yield pattern
        return
    first, last, choices = braces.groups()
    if choices is None:
        is_padded = any(len(end) > 1 and end.startswith("0") for end in (first, last))
        width, step = max(len(first), len(last)) if is_padded else 0, 1 if int(first) <= int(last) else -1
        words = [str(number).zfill(width) for number in range(int(first), int(last) + step, step)]
    else:
        words = choices.split(",")
    for word in words:
        yield from expand(pattern[: braces.start()] + word + pattern[braces.end() :])


def absolute(path: str) -> str:
    """Return one spelling for all that name this path, without following links."""
    return path if is_url(path) else os.path.abspath(path)  # noqa: PTH100
