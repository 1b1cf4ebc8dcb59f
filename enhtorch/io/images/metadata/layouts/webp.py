"""WebP's chunks. Its specification asks a writer to keep those that it does not know."""

import struct

from enhtorch.io.images.metadata.parts import CREDENTIALS, Part, joined, name_trailer
from enhtorch.io.images.metadata.record import Metadata

# The encoder writes these anew.
_REWRITTEN = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF", b"ICCP", b"EXIF", b"XMP ")
_HEADER_END = 12
_HAS_ALPHA = 0x10  # A flag in the VP8X chunk.


def take_stock(content: bytes, found: Metadata) -> None:
    start, end = _HEADER_END, min(len(content), 8 + int.from_bytes(content[4:8], "little"))
    while start + 8 <= end:
        kind, size = struct.unpack_from("<4sI", content, start)
        if kind == b"C2PA":
            found.unread.append(CREDENTIALS)
        elif kind not in _REWRITTEN:
            whole = content[start : start + 8 + size] + bytes(size % 2)
            found.parts.append(
                Part(f"the chunk {kind.decode('ascii', 'replace').strip()}", "WEBP", whole, "after")
            )
        start += 8 + size + size % 2
    found.unread += name_trailer(content[end:])


def embedded(content: bytes, found: Metadata, exif: bytes, lost: list[str]) -> bytes:
    """Add the unknown chunks. The encoder has written the rest."""
    if not found.parts:
        return content
    body = content[_HEADER_END:]
    if body.startswith(b"VP8L"):  # Only the extended format may have further chunks.
        bits = int.from_bytes(body[9:13], "little")
        sides = ((bits >> shift & 0x3FFF).to_bytes(3, "little") for shift in (0, 14))
        body = b"VP8X" + struct.pack("<II", 10, _HAS_ALPHA * (bits >> 28 & 1)) + b"".join(sides) + body
    body = b"WEBP" + body + joined(found.parts, "after")
    return b"RIFF" + struct.pack("<I", len(body)) + body
