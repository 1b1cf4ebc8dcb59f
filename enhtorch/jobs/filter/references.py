"""What a kept text file says of the whole set: the files that it names, and its counts."""

import posixpath
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from typing import Any

from enhtorch.io.containers.base import Member
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.jobs.filter.catalogues import Record
from enhtorch.jobs.filter.ledger import Ledger, plain_name
from enhtorch.jobs.filter.sources import Source, is_within

_WORD = re.compile(r"[^\s\"'`,;:=|<>()\[\]{}]+")
_IMAGE_ENDING = re.compile("|".join(map(re.escape, sorted(IMAGE_EXTENSIONS))).encode(), re.IGNORECASE)
_FRONT_MATTER = re.compile(rb"((?:\xef\xbb\xbf)?\s*---\r?\n)(.*?\n)(---.*)", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])\d+(?:,\d{3})*(?!\w|\.\d)")
_PROBED_BYTES = 1024  # A file with a zero among its first bytes is no text.
_NAMED = 5  # A message names this many of the files that one file refers to.
_COUNTS = ("splits", "download_size", "dataset_size", "download_checksums")  # `datasets` checks these.
_LEAST_TOTAL = 20  # A smaller number in a text is too often something else.


class Mentions:
    """It finds what the kept files of one source name, and the output lacks. It needs to know no format."""

    def __init__(self, source: Source, ledger: Ledger) -> None:
        self._source, self._ledger = source, ledger
        self._dropped: defaultdict[str, list[str]] = defaultdict(list)
        self._named: list[tuple[str, str, str]] = []
        self._pointing: dict[str, str] = {}
        self._notes: list[str] = []

    def look_in(self, member: Member, content: bytes, *folders: str) -> None:
        """Note the dropped images that a text names, from its folder, the source's or one of `folders`."""
        if b"\0" in content[:_PROBED_BYTES] or not _IMAGE_ENDING.search(content):
            return
        starts = {
            *folders,
            self._source.in_ledger(posixpath.dirname(member.name)),
            self._source.in_ledger(""),
        }
        for word in filter(
            lambda word: posixpath.splitext(word)[1].lower() in IMAGE_EXTENSIONS, _words(content)
        ):
            names = (plain_name(posixpath.join(start, word)) for start in starts)
            found = [image for name in names for image in self._ledger.named(self._source.place, name)]
            if found and not any(image.is_kept for image in found):
                self._dropped[self._source.shown(member.label)].append(word)
            elif found and word.startswith("/"):
                self._pointing.setdefault(self._source.shown(member.label), word)

    def look_in_record(self, member: Member, record: Record, folder: str) -> None:
        """The files that a kept row is known to name are kept with it, but its other cells may name more."""
        text = " ".join(map(str, record.cells.values()))
        for name in record.files:
            text = text.replace(name, "")
        self.look_in(member, text.encode("utf-8", "replace"), folder)
        for name in filter(posixpath.isabs, record.files):
            self._pointing.setdefault(self._source.shown(member.label), name)

    def look_in_description(self, member: Member, content: bytes, samples: int) -> None:
        """A file about the whole set may also name any other file, point to the input, or count it."""
        self.look_in(member, content)
        source, shown = self._source, self._source.shown(member.label)
        for word in _words(content):
            name = posixpath.normpath(posixpath.join(posixpath.dirname(member.name), word))
            self._named.append((shown, word, source.shown(name)))
            is_outside = source.is_folder and name.startswith(("/", "../"))
            if is_outside and is_within(posixpath.normpath(source.in_ledger(name)), source.container.path):
                self._pointing.setdefault(shown, word)
        if samples >= _LEAST_TOTAL and {str(samples), f"{samples:,}"} & {*_NUMBER.findall(_text(content))}:
            self._notes.append(f"{shown} holds the number {samples}, which counts the whole set")

    def notes(self, left_out: Collection[str]) -> list[str]:
        gone = {name.rstrip("/") for name in left_out} if self._named else set()
        for shown, word, name in self._named:
            self._dropped[shown] += [word] * (name in gone)
        for shown, words in self._dropped.items():
            more = f" and {len(words) - _NAMED} more" * (len(words) > _NAMED)
            self._notes += [f"{shown} names what the output lacks: {', '.join(words[:_NAMED])}{more}"] * bool(
                words
            )
        return self._notes + [
            f"{shown} points to the input, at {word}" for shown, word in self._pointing.items()
        ]


def _text(content: bytes) -> str:
    return content.decode("utf-8", "surrogateescape")


def _is_path(word: str) -> bool:
    return "." in word or "/" in word


def _words(content: bytes) -> Iterator[str]:
    """Yield each word that could be a path, once."""
    return filter(_is_path, dict.fromkeys(word.rstrip(".") for word in _WORD.findall(_text(content))))


def card_without_counts(content: bytes) -> bytes:
    """Return a Hugging Face dataset card without the sizes of its splits. Any other text stays as it is."""
    if b"dataset_info" not in content or not (parts := _FRONT_MATTER.fullmatch(content)):
        return content
    import yaml

    try:
        facts = yaml.safe_load(parts[2])
        configs: Any = (
            facts["dataset_info"] if isinstance(facts["dataset_info"], list) else [facts["dataset_info"]]
        )
        removed = [config.pop(key) for config in configs for key in _COUNTS if key in config]
    except (yaml.YAMLError, TypeError, KeyError, AttributeError):
        return content
    if not removed:
        return content
    facts = {key: value for key, value in facts.items() if key != "dataset_info" or any(configs)}
    written = yaml.safe_dump(facts, sort_keys=False, allow_unicode=True) if facts else ""
    return parts[1] + written.encode() + parts[3]
