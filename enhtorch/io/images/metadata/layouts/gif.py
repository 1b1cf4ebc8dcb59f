"""GIF's blocks: its extensions, and where its frames lie."""

import itertools
import struct
from collections.abc import Iterator
from typing import NamedTuple

from enhtorch.io.images.metadata.parts import CREDENTIALS, name_trailer
from enhtorch.io.images.metadata.record import Metadata

_EXTENSION = b"\x21"
_FRAME = b"\x2c"
_END = b"\x3b"
_PLAIN_TEXT = b"\x01"  # This and the next two are the labels of extensions.
_COMMENT = b"\xfe"
_APPLICATION = b"\xff"
_LOOPING = (b"NETSCAPE2.0", b"ANIMEXTS1.0")
_XMP = b"XMP DataXMP"
_XMP_RAMP = (
    b"\x01\xff\xfe\xfd"  # XMP is not cut into blocks. A ramp that starts so leads a reader to its end.
)
_KNOWN = {b"ICCRGBG1012": "the colour profile", b"C2PA_GIF\x01\0\0": CREDENTIALS}


class _Block(NamedTuple):
    """An extension, or a frame, which has no label. Its data starts at `first`, in `pieces`."""

    label: bytes | None
    start: int
    first: int
    end: int
    pieces: list[bytes]


def _walk(content: bytes) -> Iterator[_Block]:
    start = _first_block(content)
    while mark := content[start : start + 1].strip(_END):
        if mark not in (_EXTENSION, _FRAME):  # Pillow passes over stray bytes too.
            start += 1
            continue
        label = content[start + 1 : start + 2] if mark == _EXTENSION else None
        first = (
            start + 2 if label is not None else start + 11 + _palette_size(content[start + 9 : start + 10])
        )
        pieces, end = _blocks(content, first)
        yield _Block(label, start, first, end, pieces)
        start = end


def _first_block(content: bytes) -> int:
    return 13 + _palette_size(content[10:11])


def canvas_of(content: bytes, every_frame: bool) -> tuple[int, int]:
    """Return the width and the height that hold the screen and the first frame, or all frames."""
    width, height = struct.unpack_from("<HH", content, 6)
    frames = (content[block.start + 1 : block.start + 9] for block in _walk(content) if block.label is None)
    for frame in itertools.islice(frames, None if every_frame else 1):
        left, top, across, down = struct.unpack("<4H", frame.ljust(8, b"\0"))
        width, height = max(width, left + across), max(height, top + down)
    return width, height


def take_stock(content: bytes, found: Metadata) -> None:
    start = _first_block(content)
    for label, _, first, start, blocks in _walk(content):
        if label == _COMMENT:
            found.comments.append(b"".join(blocks))
        elif label == _PLAIN_TEXT:
            found.unread.append("a text that is drawn over the picture")
        elif label == _APPLICATION and blocks[:1] == [_XMP]:
            found.xmp = content[first + 1 + len(_XMP) : start].partition(_XMP_RAMP)[0]
        elif label == _APPLICATION and blocks and blocks[0] not in _LOOPING:
            found.unread.append(_KNOWN.get(blocks[0], f"the extension {blocks[0][:11].decode('latin-1')!r}"))
    found.unread += name_trailer(content[start + 1 :])


def _palette_size(flags: bytes) -> int:
    bits = int.from_bytes(flags)
    return 3 << (bits & 7) + 1 if bits & 0x80 else 0


def _blocks(content: bytes, start: int) -> tuple[list[bytes], int]:
    blocks = []
    while size := int.from_bytes(content[start : start + 1]):
        blocks.append(content[start + 1 : (start := start + 1 + size)])
    return blocks, start + 1
