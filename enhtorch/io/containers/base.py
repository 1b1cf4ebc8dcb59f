"""What every container offers: its files in one pass, and those files grouped into samples."""

import abc
import contextlib
import encodings.aliases
import itertools
import math
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, ClassVar, NamedTuple

from enhtorch.errors import FileError, InputError, first_line, is_dead_worker, missing_package
from enhtorch.io import remote, urls

SEPARATOR = "::"


class Member(NamedTuple):
    """A file in a container. `open` works once, and only until the next member is taken.

    Attributes:
        size: what the container says that it unpacks to, or 0 if it does not say.
        stored: the name's bytes, where the archive does not say how they are encoded.
        repeat: 2 for the second member of one name, and so on.
        header: what the container records about it, such as its time, in the container's own form.
        cell: where it stands in a table, if it is a cell that is meant to hold an image.
    """

    name: str
    size: int
    open: Callable[[], IO[bytes]]
    stored: bytes = b""
    repeat: int = 1
    header: Any = None
    cell: str | None = None

    @property
    def label(self) -> str:
        """Return what follows the container in a path. It names exactly one member."""
        return self.cell or (self.name if self.repeat == 1 else f"{self.name}{SEPARATOR}{self.repeat}")


class Sample(NamedTuple):
    """Members that follow each other and have one owner.

    In a table they are the cells of one Arrow `row`, which `label` names. Its `classes` are by column.
    """

    owner: Any
    members: Iterable[Member]
    row: Any = None
    label: str = ""
    classes: dict[str, Any] | None = None


@dataclass
class Container(abc.ABC):
    """A file, folder or URL that holds images and what belongs to them.

    Attributes:
        encoding: the encoding of names that are not UTF-8.
        column: the column of the images, in a table that has several.
        size: its size in bytes, once it has been opened.
    """

    path: str
    encoding: str | None = None
    column: str | None = None
    size: int | None = field(default=None, init=False)
    # More images than this with one key are a series, such as cat.1.jpg to cat.9999.jpg, and no sample.
    most_images: ClassVar[float] = math.inf

    @property
    def may_be_cut(self) -> bool:
        """Say whether what looks like damage may be a dropped connection."""
        return urls.is_url(self.path) and self.size is None

    @abc.abstractmethod
    def _members(self) -> Iterator[Member]: ...

    def members(self) -> Iterator[Member]:
        """Yield the files in their order. If there is damage, a FileError follows those that can be read."""
        with naming_damage(self.path):
            yield from self._members()

    def key(self, name: str) -> str | None:
        """Return what the names in one sample share, if this kind of container has a rule for that."""
        return None

    def samples(self, owner: Callable[[str], Any]) -> Iterator[Sample]:
        """Yield every file, grouped by the owner that is looked up for its label."""
        for found, members in itertools.groupby(self.members(), lambda member: owner(member.label)):
            yield Sample(found, members)

    def read(self, labels: Collection[str], limit: int) -> Iterator[tuple[str, bytes]]:
        """Yield the members of these labels, whichever encoding their names were read in."""
        wanted = set(labels)
        spellings = {spelling: label for label in labels for spelling in _spellings(label)}
        for member in self.members():
            stored = member.stored + member.label[len(member.name) :].encode()
            if (label := member.label if member.label in wanted else spellings.get(stored, "")) in wanted:
                wanted.remove(label)
                refuse_over(member, limit)
                yield label, member.open().read(limit)
            if not wanted:
                return

    @contextlib.contextmanager
    def _opened(self, in_order: bool = False) -> Iterator[Any]:
        with remote.open_input(self.path, in_order=in_order) as file:
            self.size = remote.size_of(file)
            yield file


@contextlib.contextmanager
def naming_damage(path: str) -> Iterator[None]:
    try:
        yield
    except FileError:
        raise
    except ImportError as error:
        raise missing_package(error) from error
    except Exception as error:  # Each decompressor has errors of its own.
        if is_dead_worker(error):
            raise
        cause = (
            getattr(error, "strerror", None) or f"is damaged or cut short ({first_line(error).rstrip(':')})"
        )
        raise FileError(path, cause) from error


def _spellings(label: str) -> Iterator[bytes]:
    for encoding in () if label.isascii() else set(encodings.aliases.aliases.values()):
        with contextlib.suppress(UnicodeError, LookupError):
            yield label.encode(encoding)


def numbered(found: Iterator[Member]) -> Iterator[Member]:
    """Number the members that share a name. A temporary database counts them, so memory does not grow."""
    with contextlib.closing(sqlite3.connect("", check_same_thread=False)) as seen:
        seen.execute("CREATE TABLE names (name BLOB PRIMARY KEY, count INTEGER) WITHOUT ROWID")
        for member in found:
            key = member.name.encode("utf-8", "surrogatepass")
            [earlier] = seen.execute("SELECT count FROM names WHERE name = ?", [key]).fetchone() or [0]
            seen.execute("REPLACE INTO names VALUES (?, ?)", [key, earlier + 1])
            yield member._replace(repeat=earlier + 1)


def decoded(stored: bytes, encoding: str | None, otherwise: str) -> str:
    """Decode a name. A stated encoding is tried first, since a short name may be valid UTF-8 by chance."""
    for attempt in filter(None, (encoding, "utf-8")):
        with contextlib.suppress(UnicodeError):
            return stored.decode(attempt)
    return otherwise


def refuse_over(member: Member, limit: int) -> None:
    if member.size > limit:
        raise InputError(
            f"would unpack to {member.size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB"
        )
