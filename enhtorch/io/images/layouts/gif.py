"""GIF's extension blocks."""

from enhtorch.io.images.metadata import Metadata
from enhtorch.io.images.parts import CREDENTIALS, name_trailer

_EXTENSION = b"\x21"
_FRAME = b"\x2c"
_PLAIN_TEXT = b"\x01"  # This and the next two are the labels of extensions.
_COMMENT = b"\xfe"
_APPLICATION = b"\xff"
_LOOPING = (b"NETSCAPE2.0", b"ANIMEXTS1.0")
_XMP = b"XMP DataXMP"
_XMP_RAMP = (
    b"\x01\xff\xfe\xfd"  # XMP is not cut into blocks. A ramp that starts so leads a reader to its end.
)
_KNOWN = {b"ICCRGBG1012": "the colour profile", b"C2PA_GIF\x01\0\0": CREDENTIALS}


def take_stock(content: bytes, found: Metadata) -> None:
    start = 13 + _palette_size(content[10:11])
    while (mark := content[start : start + 1]) in (_EXTENSION, _FRAME):
        label = content[start + 1 : start + 2] if mark == _EXTENSION else None
        first = (
            start + 2 if label is not None else start + 11 + _palette_size(content[start + 9 : start + 10])
        )
        blocks, start = _blocks(content, first)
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
