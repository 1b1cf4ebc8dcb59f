"""The boxes and items of HEIF and AVIF files. Neither is written, so what is not EXIF or XMP is named."""

import re
import struct
from collections.abc import Iterator

from enhtorch.io.images.metadata.layouts.png import chunk
from enhtorch.io.images.metadata.parts import (
    CREDENTIALS,
    DEPTH_MAP,
    GAIN_MAP,
    PREVIEW,
    VIDEO,
    Part,
    name_trailer,
)
from enhtorch.io.images.metadata.record import Metadata

_STORAGE = (b"ftyp", b"meta", b"mdat", b"moov", b"free", b"skip")
_CODED_ITEMS = (b"hvc1", b"av01", b"jpeg", b"unci", b"grid", b"iden", b"iovl", b"Exif")
# What an auxiliary image is, by a word in its type. Transparency is read with the picture.
_AUXILIARY = {
    rb"alpha|auxid:1": None,
    rb"depth|auxid:2": DEPTH_MAP,
    rb"gainmap": GAIN_MAP,
    rb"matte": "a matte",
}
_LIKE_SRGB = (1, 2)  # The codes of ITU-T H.273 for BT.709 and for "unspecified".
_SRGB_CURVE = 13
_UNSPECIFIED = 2
_HDR_CURVES = (16, 18)


def boxes(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Yield each box's type and payload. Bytes that are no box come last, under an empty type."""
    start = 0
    while start + 8 <= len(content):
        size, kind = struct.unpack_from(">I4s", content, start)
        header = 16 if size == 1 else 8
        size = int.from_bytes(content[start + 8 : start + 16]) if size == 1 else size or len(content) - start
        if not header <= size <= len(content) - start:
            break
        yield kind, b"" if kind == b"mdat" else content[start + header : start + size]
        start += size
    yield b"", content[start:]


def take_stock(content: bytes, found: Metadata) -> None:
    for kind, payload in boxes(content):
        if kind == b"meta":
            _take_items(dict(boxes(payload[4:])), found)
        elif kind == b"mpvd" or b"ftyp" in payload[:64] or b"MotionPhoto_Data" in payload:
            found.unread.append(VIDEO)
        elif kind == b"uuid" and b"c2pa" in payload[:256]:
            found.unread.append(CREDENTIALS)
        elif kind not in _STORAGE:
            found.unread += [f"the box {kind.decode('latin-1')!r}"] if kind else name_trailer(payload)


def _take_items(meta: dict[bytes, bytes], found: Metadata) -> None:
    items = meta.get(b"iinf", b"\0")
    for _, entry in boxes(items[8 if items[:1] != b"\0" else 6 :]):
        kind = entry[10:14] if entry[:1] == b"\3" else entry[8:12]
        if kind and kind not in _CODED_ITEMS and b"application/rdf+xml" not in entry:
            found.unread.append(
                GAIN_MAP if kind == b"tmap" else f"an item of the type {kind.decode('latin-1')!r}"
            )
    found.unread += [PREVIEW for kind, _ in boxes(meta.get(b"iref", b"")[4:]) if kind == b"thmb"]
    properties = list(boxes(dict(boxes(meta.get(b"iprp", b""))).get(b"ipco", b"")))
    for kind, payload in properties:
        if kind == b"auxC":
            names = (name for words, name in _AUXILIARY.items() if re.search(words, payload))
            found.unread += filter(None, [next(names, "an auxiliary picture")])
    colour = next((payload for kind, payload in properties if kind == b"colr"), b"")
    if colour.startswith(b"nclx") and len(colour) >= 8 and not found.profile:
        primaries, curve = colour[5], colour[7]
        if primaries not in _LIKE_SRGB or curve in _HDR_CURVES:
            # PNG says the same with the same codes.
            codes = bytes(
                [
                    1 if primaries == _UNSPECIFIED else primaries,
                    _SRGB_CURVE if curve == _UNSPECIFIED else curve,
                    0,
                    1,
                ]
            )
            found.parts.append(Part("its colour space", "PNG", chunk(b"cICP", codes)))
    if max(next((payload[5:] for kind, payload in properties if kind == b"pixi"), b""), default=0) > 8:
        found.unread.append("its depth of more than 8 bits")
