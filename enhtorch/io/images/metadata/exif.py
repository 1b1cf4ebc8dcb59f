"""EXIF blocks and TIFF directories. Each value stays as its bytes, where Pillow would respell it."""

import io
import re
import struct
from dataclasses import dataclass, field
from typing import IO, NamedTuple

from enhtorch.io.images.metadata.maker_notes import SIZES, extent_of
from enhtorch.io.images.metadata.parts import CREDENTIALS, PREVIEW

BYTE = 1  # This and the next five are TIFF's codes for the types of values.
ASCII = 2
SHORT = 3
LONG = 4
RATIONAL = 5
UNDEFINED = 7
CAMERA = 34665  # This and the next two are tags that point to further directories.
_GPS = 34853
INTEROPERABILITY = 40965
_MAKER_NOTE = 37500
_THUMBNAIL = 513  # The tag for the thumbnail's offset.
_THUMBNAIL_LENGTH = 514
_LARGEST_VALUE = 2**27  # A longer value is taken for damage.
_LARGEST_BLOCK = 2**16  # An Exif block fits into one JPEG segment.
# Tags that say how the old pixels were stored: their size, samples, strips, tiles, palette and compression.
_STORAGE = {254, 255, 256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 280, 281, 284, 288, 289, 292, 293}
_STORAGE |= {
    317,
    320,
    322,
    323,
    324,
    325,
    332,
    338,
    339,
    340,
    341,
    347,
    *range(512, 522),
    529,
    530,
    532,
    50674,
}
# Tags that hold the old pixels, or offsets that would point at nothing in a new file.
_UNTRUE = {
    330: "further pictures below a page, such as reduced copies",
    400: "the tag GlobalParametersIFD",
    34412: "Zeiss's LSM block",
    37724: "Photoshop's layers",
    52545: CREDENTIALS,
}
# A JPEG runs from its start to the first end marker after its first scan, or else to the end of the value.
_JPEG = re.compile(rb"\xff\xd8\xff[\xc0\xc4\xdb\xe0-\xef]..(?>.*?\xff\xda).*?(\xff\xd9|\Z)", re.DOTALL)
_OTHER_BLOCKS = (700, 33723, 34377, 34675)  # XMP, IPTC, Photoshop's and the profile are read by themselves.
_DIRECTORY = 13  # The type of a value that is the offset of another directory.


class Value(NamedTuple):
    kind: int
    content: bytes


Directory = dict[int, "Value | Directory"]


@dataclass
class Exif:
    """A TIFF directory, whose byte `order` is "<" or ">".

    A maker's note holds offsets, so it is written back at `maker_place`.

    `maker_tail` has what the note points to beyond its stated length. `unread` names the tags that cannot be
    carried over.
    """

    tags: Directory = field(default_factory=dict)
    order: str = "<"
    has_thumbnail: bool = False
    maker_place: int = 0
    unread: list[str] = field(default_factory=list)
    maker_tail: bytes = b""

    @classmethod
    def parse(cls, block: bytes) -> "Exif":
        return cls.read(io.BytesIO(block.removeprefix(b"Exif\0\0")))

    @classmethod
    def read(cls, file: IO[bytes], place: int | None = None) -> "Exif":
        """Return the directory at this place of a TIFF file, or its first, without the tags on storage."""
        file.seek(0)
        header = file.read(8)
        exif = cls(order={b"II": "<", b"MM": ">"}[header[:2]])
        magic, first = struct.unpack(f"{exif.order}HI", header[2:])
        tags, following = exif._directory(file, first if place is None else place, magic == 43, 0)
        exif.tags = tags
        exif.has_thumbnail = place is None and following > 0
        return exif

    def _directory(self, file: IO[bytes], place: int, is_big: bool, depth: int) -> tuple[Directory, int]:
        count_form, word = (struct.Struct(self.order + form) for form in ("QQ" if is_big else "HI"))
        file.seek(place)
        count = min(count_form.unpack(file.read(count_form.size))[0], 4096)
        entry = struct.Struct(f"{self.order}HH{word.format[1]}{word.size}s")
        entries, following = list(entry.iter_unpack(file.read(count * entry.size))), file.read(word.size)
        tags: Directory = {}
        for tag, kind, number, inline in entries:
            size, pointer = number * SIZES.get(kind, 0), word.unpack(inline)[0]
            if not depth and tag in _STORAGE:
                continue
            if not depth and tag in _UNTRUE:
                self.unread.append(_UNTRUE[tag])
            elif tag in (CAMERA, _GPS, INTEROPERABILITY):
                try:
                    if pointer and depth < 2:
                        tags[tag] = self._directory(file, pointer, is_big, depth + 1)[0]
                except struct.error:  # A broken link must not cost the other tags.
                    self.unread.append(f"the damaged tag {tag}")
            elif kind == _DIRECTORY or kind not in SIZES:
                self.unread += [f"the tag {tag}"] * bool(number)
            elif 0 < size <= word.size:
                tags[tag] = Value(kind, inline[:size])
            elif (
                0 < size <= _LARGEST_VALUE and file.seek(pointer) and len(content := file.read(size)) == size
            ):
                if tag == _MAKER_NOTE:
                    tags |= self._maker_note(file, pointer, Value(kind, content))
                else:
                    tags[tag] = Value(
                        kind, content if tag in _OTHER_BLOCKS else self._without_previews(content)
                    )
            elif size:
                self.unread.append(f"the damaged tag {tag}")
        return tags, word.unpack(following)[0] if len(following) == word.size else 0

    def _maker_note(self, file: IO[bytes], place: int, note: Value) -> Directory:
        """Keep the note with all that it points to, or else drop it and name it."""
        extent, length = extent_of(note.content, place), len(note.content)
        beyond = extent.end - length if extent else 0
        tail = file.read(min(beyond, _LARGEST_BLOCK))
        must_move = place >= _LARGEST_BLOCK and not (extent and extent.can_move)
        if len(tail) < beyond or must_move or (extent and extent.start < 0):
            self.unread.append("the maker's note, which points to data that cannot be kept")
            return {}
        whole = self._without_previews(note.content + tail)
        self.maker_place, self.maker_tail = place if place < _LARGEST_BLOCK else 8, whole[length:]
        return {_MAKER_NOTE: note._replace(content=whole[:length])}

    def _without_previews(self, content: bytes) -> bytes:
        """Overwrite any JPEG in a value with zeros, which leaves all offsets true."""
        blanked = _JPEG.sub(lambda preview: bytes(len(preview[0])), content)
        self.unread += [PREVIEW] * (blanked != content)
        return blanked

    def numbers(self, kind: int, *values: int) -> Value:
        return Value(kind, struct.pack(f"{self.order}{len(values)}{'H' if kind == SHORT else 'I'}", *values))

    def below(self, *path: int) -> Directory:
        """Return a directory within this one. If there is none, the result is empty and stands alone."""
        found = self.tags
        for tag in path:
            found = inner if isinstance(inner := found.get(tag), dict) else {}
        return found

    def block(self, thumbnail: bytes | None = None) -> bytes:
        """Encode it as a TIFF file without pixels, which is what JPEG, PNG and WebP embed."""
        writer = Writer(self)
        writer.add_page(self.tags)
        if thumbnail:
            place, length = (self.numbers(LONG, n) for n in (writer.add(thumbnail), len(thumbnail)))
            writer.add_page({259: self.numbers(SHORT, 6), _THUMBNAIL: place, _THUMBNAIL_LENGTH: length})
        return bytes(writer.content)


class Writer:
    """A TIFF file in the byte order of its first page's tags."""

    def __init__(self, first: Exif) -> None:
        self.order, self._link = first.order, 4
        self.content = bytearray((b"II*\0" if first.order == "<" else b"MM\0*") + bytes(4))
        self._placed: dict[bytes, int] = {}
        note = first.below(CAMERA).get(_MAKER_NOTE)
        if isinstance(note, Value) and 8 <= first.maker_place < _LARGEST_BLOCK:
            self.content += bytes(first.maker_place - 8) + note.content + first.maker_tail
            self._placed[note.content] = first.maker_place

    def add(self, content: bytes) -> int:
        self.content += bytes(len(self.content) % 2)
        self.content += content
        return len(self.content) - len(content)

    def add_page(self, tags: Directory) -> None:
        place = self._directory(tags)
        struct.pack_into(f"{self.order}I", self.content, self._link, place)
        self._link = len(self.content) - 4

    def _directory(self, tags: Directory) -> int:
        entries = []
        for tag, value in sorted(tags.items()):
            if isinstance(value, dict):
                value = Value(LONG, struct.pack(f"{self.order}I", self._directory(value)))
            inline = value.content
            if len(inline) > 4:
                inline = struct.pack(f"{self.order}I", self._placed.get(inline) or self.add(inline))
            entries.append(
                struct.pack(
                    f"{self.order}HHI4s", tag, value.kind, len(value.content) // SIZES[value.kind], inline
                )
            )
        return self.add(struct.pack(f"{self.order}H", len(entries)) + b"".join(entries) + bytes(4))
