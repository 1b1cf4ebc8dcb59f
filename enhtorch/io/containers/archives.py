"""Which container a file's name stands for."""

import os
from collections.abc import Callable

from enhtorch.io import urls
from enhtorch.io.containers.base import SEPARATOR, Container
from enhtorch.io.containers.parquet import Parquet
from enhtorch.io.containers.tar import Tar
from enhtorch.io.containers.zip import Zip

_TARS = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tbz2", ".tar.xz", ".txz", ".tar.zst", ".tzst")
_KINDS: dict[str, Callable[..., Container]] = {
    **dict.fromkeys(_TARS, Tar),
    ".zip": Zip,
    ".cbz": Zip,
    ".parquet": Parquet,
}
_ENDINGS = tuple(_KINDS)


def archive_ending(path: str) -> str | None:
    name = path.lower()
    return next(filter(name.endswith, _ENDINGS)) if name.endswith(_ENDINGS) else None


def open_archive(path: str, encoding: str | None = None, column: str | None = None) -> Container:
    """Return the container for a path that has an archive's ending. Nothing is read yet."""
    return _KINDS[archive_ending(path) or ""](path, encoding, column)


def split_member(path: str, exists: Callable[[str], object] = os.path.isfile) -> tuple[str, str] | None:
    """Return (archive, label), if `path` is ARCHIVE::MEMBER and that archive is a URL or `exists`."""
    end = path.find(SEPARATOR)
    while end >= 0:
        archive = path[:end]
        if archive.lower().endswith(_ENDINGS) and (urls.is_url(archive) or exists(archive)):
            return archive, path[end + len(SEPARATOR) :]
        end = path.find(SEPARATOR, end + len(SEPARATOR))
    return None
