"""JPEG's segments, and the pictures and videos that phones put after its end."""

import dataclasses
import re
import struct
from collections.abc import Iterator

from enhtorch.io.images.metadata import xmp
from enhtorch.io.images.metadata.parts import (
    CREDENTIALS,
    DEPTH_MAP,
    GAIN_MAP,
    MORE_XMP,
    PREVIEW,
    VIDEO,
    Part,
    joined,
    name_trailer,
)
from enhtorch.io.images.metadata.record import PHOTOSHOP_MARK, Metadata, png_text

_EXIF_MARK = b"Exif\0\0"
_XMP_MARK = b"http://ns.adobe.com/xap/1.0/\0"
_MORE_XMP_MARK = b"http://ns.adobe.com/xmp/extension/\0"
_INDEX_MARK = b"MPF\0"
_ISO_GAIN_MAP = b"urn:iso:std:iso:ts:21496:-1"
# The encoder or `embedded` writes these anew.
_REWRITTEN = (b"JFIF\0", b"ICC_PROFILE\0", b"Adobe", _INDEX_MARK, _EXIF_MARK, _XMP_MARK, PHOTOSHOP_MARK)
_APP0 = 0xE0
_APP1 = 0xE1
_APP2 = 0xE2
_APP13 = 0xED
_COMMENT = 0xFE
_END = 0xD9
_PLAIN_JFIF = 14  # A longer JFIF segment has a thumbnail.
_PLAIN_DUCKY = 15  # A Ducky segment of this length holds only the old quality.
_LARGEST_SEGMENT = 65533  # A segment holds at most this many bytes.
_PRIMARY_IMAGE = 0x030000  # CIPA's type for the first picture in the index.
# In coded pixels, FF is followed by 0 or by a restart marker. Anything else starts a segment.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_NEXT_PICTURE = re.compile(rb"\0*(?=\xff\xd8\xff)")
_GAIN_MAP_WORDS = re.compile(rb"hdr-gain-map|hdrgainmap|" + _ISO_GAIN_MAP)
_DEPTH_WORDS = re.compile(rb"ns\.apple\.com/depthData|apple:photo:\d+:aux:|photos/(1\.0/depthmap|dd)/")
_VIDEO_START = re.compile(rb"\0\0\0.ftyp", re.DOTALL)
_SAMSUNG_END = b"SEFT"


def segments(content: bytes, start: int = 0) -> Iterator[tuple[int, bytes, int]]:
    """Yield each segment's marker, payload and end, up to the end of the picture that begins at `start`."""
    while found := _MARKER.search(content, start):
        marker, start = found[0][1], found.end()
        size = 0 if marker == _END else max(2, int.from_bytes(content[start : start + 2]))
        yield marker, content[start + 2 : start + size], (start := start + size)
        if marker == _END:
            return
    yield _END, b"", len(content)


def take_stock(content: bytes, found: Metadata) -> None:
    listed = list(segments(content))
    extra = [(marker, payload) for marker, payload, _ in listed if marker >= _APP0]

    def under(mark: bytes) -> bytes:
        return b"".join(
            payload[len(mark) :]
            for marker, payload in extra
            if marker != _COMMENT and payload.startswith(mark)
        )

    found.set_exif(under(_EXIF_MARK))
    found.add_resources(under(PHOTOSHOP_MARK))
    found.xmp = under(_XMP_MARK) or found.xmp
    has_depth = bool(_DEPTH_WORDS.search(found.xmp + under(_MORE_XMP_MARK)))
    for marker, payload in extra:
        _take_segment(marker, payload, found, has_depth)
    _take_trailer(content[listed[-1][2] :], found, has_depth, is_indexed=bool(under(_INDEX_MARK)))
    if b":Data" in found.xmp and has_depth:  # A small depth map lies in the packet itself.
        found.parts.append(Part(DEPTH_MAP, "JPEG", b"", holds_while="layout"))
    if not any(part.name == GAIN_MAP and part.place != "before" for part in found.parts):
        found.unread += [part.name for part in found.parts if part.name == GAIN_MAP]
        found.parts = [part for part in found.parts if part.name != GAIN_MAP]


def _take_segment(marker: int, payload: bytes, found: Metadata, has_depth: bool) -> None:
    if marker == _COMMENT:
        found.comments.append(payload)
    elif payload.startswith(_MORE_XMP_MARK):
        found.parts.append(Part(MORE_XMP, "JPEG", _segment(marker, payload)))
        found.parts += [Part(DEPTH_MAP, "JPEG", b"", holds_while="layout")] * has_depth
    elif payload.startswith((_ISO_GAIN_MAP, b"AROT\0")):
        found.parts.append(Part(GAIN_MAP, "JPEG", _segment(marker, payload), holds_while="tones"))
    elif payload.startswith(b"JFXX") or (
        payload.startswith(b"JFIF\0") and len(payload) > _PLAIN_JFIF and any(payload[12:14])
    ):
        found.unread.append(PREVIEW)
    elif payload.startswith(b"JP") and b"c2pa" in payload[:256]:
        found.unread.append(CREDENTIALS)
    elif not payload.startswith(_REWRITTEN) and not (
        payload.startswith(b"Ducky") and len(payload) <= _PLAIN_DUCKY
    ):
        # JPEG has no rule by which an unknown segment is known to stay true.
        word = re.match(rb"[A-Za-z][\w-]{2,19}", payload)
        found.unread.append(f"the segment APP{marker - _APP0}" + (f" ({word[0].decode()})" if word else ""))


def _take_trailer(trailer: bytes, found: Metadata, has_depth: bool, is_indexed: bool) -> None:
    """Read what follows the picture. It is searched, since editors often leave wrong offsets in the index."""
    start, is_promised = 0, xmp.promises(found.xmp, GAIN_MAP)
    while padding := _NEXT_PICTURE.match(trailer, start):
        listed = list(segments(trailer, padding.end()))
        words = b"".join(payload for marker, payload, _ in listed if marker >= _APP0)
        picture = Part(
            "", "JPEG", trailer[padding.end() : listed[-1][2]], "picture" if is_indexed else "trailer"
        )
        if _GAIN_MAP_WORDS.search(words) or (is_promised and not start and not has_depth):
            picture = picture._replace(name=GAIN_MAP, holds_while="tones")
        elif has_depth or _DEPTH_WORDS.search(words):
            picture = picture._replace(name=DEPTH_MAP, holds_while="layout")
        if picture.name:
            found.parts += [picture._replace(content=padding[0], place="trailer"), picture]
        else:
            found.unread.append("a further picture, such as a preview or a second view")
        start = listed[-1][2]
    rest = trailer[start:]
    if _VIDEO_START.search(rest):
        found.parts.append(Part(VIDEO, "JPEG", rest, "trailer"))
    elif rest.endswith(_SAMSUNG_END):
        found.parts.append(Part("Samsung's trailer", "JPEG", rest, "trailer"))
    else:
        found.unread += name_trailer(rest)
    if rest.endswith(_SAMSUNG_END) and b"Depth" in rest:
        found.parts.append(Part(DEPTH_MAP, "JPEG", b"", holds_while="layout"))


def embedded(content: bytes, found: Metadata, exif: bytes, lost: list[str]) -> bytes:
    """Return the encoder's file with the metadata after its JFIF segment, and the trailers after its end."""
    start = next(segments(content))[2]
    head = content[:start] + _metadata_segments(found, exif, lost) + joined(found.parts, "before")
    following = [part for part in found.parts if part.place in ("picture", "trailer")]
    index = _index(len(head), len(content) - start, following)
    return head + index + content[start:] + joined(following, "picture", "trailer")


def _segment(marker: int, payload: bytes) -> bytes:
    return struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload


def _index(before: int, after: int, following: list[Part]) -> bytes:
    """Return the Multi-Picture Format segment, given the first picture's bytes before and after it."""
    if (count := 1 + sum(part.place == "picture" for part in following)) == 1:
        return b""
    tags = struct.pack(">HHI4s", 0xB000, 7, 4, b"0100") + struct.pack(">HHII", 0xB001, 4, 1, count)
    header_size = 50  # A TIFF header, and a directory of three tags.
    header = (
        b"MM\0*"
        + struct.pack(">IH", 8, 3)
        + tags
        + struct.pack(">HHIII", 0xB002, 7, 16 * count, header_size, 0)
    )
    offset = header_size + 16 * count + after  # Offsets count from the TIFF header.
    entries = [(_PRIMARY_IMAGE, before + 8 + offset, 0)]
    for part in following:
        entries += [(0, len(part.content), offset)] * (part.place == "picture")
        offset += len(part.content)
    return _segment(
        _APP2, _INDEX_MARK + header + b"".join(struct.pack(">III4x", *entry) for entry in entries)
    )


def _metadata_segments(found: Metadata, exif: bytes, lost: list[str]) -> bytes:
    comments = found.comments + [png_text(*text) for text in found.texts if text[1].startswith(b"Comment\0")]
    room, resources = _LARGEST_SEGMENT - len(PHOTOSHOP_MARK), found.photoshop
    if found.exif and len(_EXIF_MARK + exif) > _LARGEST_SEGMENT and found.exif.has_thumbnail:
        exif = dataclasses.replace(found.exif, maker_place=0).block()
        lost.append("the thumbnail")
    wanted = [
        *[("EXIF", _APP1, _EXIF_MARK + exif)] * bool(exif),
        *[("XMP", _APP1, _XMP_MARK + found.xmp)] * bool(found.xmp),
        *(
            ("IPTC", _APP13, PHOTOSHOP_MARK + resources[at : at + room])
            for at in range(0, len(resources), room)
        ),
        *(("the comment", _COMMENT, comment) for comment in comments),
    ]
    lost += [f"{name}, which is too large" for name, _, payload in wanted if len(payload) > _LARGEST_SEGMENT]
    return b"".join(
        _segment(marker, payload) for _, marker, payload in wanted if len(payload) <= _LARGEST_SEGMENT
    )
