"""Text that comes from users, and text that goes to their spreadsheets."""

import codecs
import math
from collections.abc import Iterable

from enhtorch.errors import FileError

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", " ")
_NEGLIGIBLE = 1e-4  # A value below this share of the largest in its column may print as 0.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode_marked(path: object, content: bytes) -> str | None:
    """Return the text, if the bytes show their encoding: by a mark, by UTF-16's zeros, or as valid UTF-8."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    even, odd = content[0:400:2].count(0), content[1:400:2].count(0)
    if encoding is None and max(even, odd) > max(len(content[:400]) // 8, 4 * min(even, odd)):
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding is None:
            return None
        raise FileError(path, f"looks like {encoding} text, but is damaged at byte {error.start}") from error


def safe_path(path: str) -> str:
    """Return a spelling that opens the same file, and that no spreadsheet takes for a formula."""
    return f"./{path}" if path.startswith(_FORMULA_STARTS) else path


def safe_text(text: str) -> str:
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def decimals_for(values: Iterable[float], least: int) -> int:
    """Return how many decimals show two significant digits of each value, and at least `least`."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    negligible = _NEGLIGIBLE * max(sizes, default=0)
    smallest = min((size for size in sizes if size >= negligible), default=1)
    return max(least, 1 - math.floor(math.log10(smallest)))


def printable(text: str) -> str:
    """Make text fit for a picture, a page or a database. Bytes that are not UTF-8 become \\xNN."""
    return text.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
