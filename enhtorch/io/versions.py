"""The check that every stored format starts with."""

from typing import Any

from enhtorch.errors import FileError


def check_format(path: object, header: Any, name: str, newest: int) -> None:
    """Refuse a header unless its "format" is `name`, and this release reads its "format_version"."""
    if not isinstance(header, dict) or header.get("format") != name:
        raise FileError(path, f"is not an {name} file")
    version = str(header.get("format_version"))
    if not version.isdecimal() or int(version) < 1:
        raise FileError(path, f"is damaged: its format version is {version!r}")
    if int(version) > newest:
        raise FileError(
            path, f"has format version {version}, and this release reads up to {newest}; upgrade enhtorch"
        )
