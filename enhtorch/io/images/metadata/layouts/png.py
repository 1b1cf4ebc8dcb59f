"""PNG's chunks. An unknown one is carried over if its name says that it is safe to copy."""

import struct
import zlib
from collections.abc import Iterator

from enhtorch.io.images.metadata.parts import CREDENTIALS, Part, joined, name_trailer
from enhtorch.io.images.metadata.record import PHOTOSHOP_MARK, Metadata, png_text

HEADER_END = 33  # The length of the signature and the IHDR chunk.
_XMP_KEY = b"XML:com.adobe.xmp"
_TEXTS = (b"tEXt", b"zTXt", b"iTXt")
# These say how the old pixels were stored, and the encoder writes its own.
_REWRITTEN = b"IHDR PLTE IDAT IEND tRNS sBIT iDOT acTL fcTL fdAT iCCP".split()
# These are safe to copy only for an editor that knows them. They stay true, since the colour space does.
_STILL_TRUE = b"gAMA cHRM sRGB cICP mDCV mDCv tIME sTER".split()
_LIGHT_LEVELS = (b"cLLI", b"cLLi")
_PALETTE = 3  # The colour type of a file with a palette.


def chunks(content: bytes) -> Iterator[tuple[bytes, int, int]]:
    """Yield each chunk's type, start and end."""
    start, kind = 8, b""
    while kind != b"IEND" and start + 12 <= len(content):
        size, kind = struct.unpack_from(">I4s", content, start)
        yield kind, start, (start := start + 12 + size)


def chunk(kind: bytes, payload: bytes) -> bytes:
    return struct.pack(">I", len(payload)) + kind + payload + struct.pack(">I", zlib.crc32(kind + payload))


def take_stock(content: bytes, found: Metadata) -> None:
    is_late, end = False, len(content)
    for kind, start, end in chunks(content):
        is_late |= kind == b"IDAT"
        if kind in _REWRITTEN or (kind == b"pHYs" and found.dpi):
            continue
        name, payload = f"the chunk {kind.decode('ascii', 'replace')}", content[start + 8 : end - 4]
        part = Part(name, "PNG", content[start:end], "after" if is_late else "before")
        if kind == b"eXIf":
            found.set_exif(payload)
        elif kind in _TEXTS:
            try:
                _take_text(kind, payload, found)
            except (ValueError, IndexError, zlib.error):
                found.unread.append("a damaged text")
        elif kind in _LIGHT_LEVELS:
            found.parts.append(part._replace(holds_while="tones"))
        elif kind in _STILL_TRUE or kind[3:].islower() or (kind == b"bKGD" and _keeps_its_form(content)):
            found.parts.append(part)
        else:
            found.unread.append(CREDENTIALS if kind == b"caBX" else name)
    found.unread += name_trailer(content[end:])


def _keeps_its_form(content: bytes) -> bool:
    """Say whether the result has this file's kind of samples, which a background colour is given in."""
    bits, colour_type = content[24:26]
    return bits >= 8 and colour_type != _PALETTE and b"acTL" not in (kind for kind, *_ in chunks(content))


def _take_text(kind: bytes, payload: bytes, found: Metadata) -> None:
    key = payload.partition(b"\0")[0]
    name = key.removeprefix(b"Raw profile type ").lower()
    if key == _XMP_KEY:
        found.xmp = png_text(kind, payload)
    elif key.startswith(b"Raw profile type ") and name in (b"exif", b"app1", b"iptc", b"8bim", b"xmp"):
        # ImageMagick stores the block as hexadecimal text.
        block = bytes.fromhex(png_text(kind, payload).split(b"\n", 3)[3].decode())
        if name == b"xmp":
            found.xmp = block
        elif name in (b"exif", b"app1"):
            found.set_exif(block)
        elif block.removeprefix(PHOTOSHOP_MARK).startswith(b"8BIM"):
            found.add_resources(block.removeprefix(PHOTOSHOP_MARK))
        else:
            found.iptc = block
    else:
        found.texts.append((kind, payload))


def embedded(content: bytes, found: Metadata, exif: bytes, lost: list[str]) -> bytes:
    """Return the encoder's file with the metadata after its header, and late chunks before its end."""
    wanted = [*[(b"eXIf", exif)] * bool(exif), *found.texts]
    wanted += [(b"iTXt", _XMP_KEY + bytes(5) + found.xmp)] * bool(found.xmp)
    for comment in found.comments:  # tEXt is Latin-1, and iTXt is UTF-8.
        is_utf8 = comment.decode(errors="ignore").encode() == comment
        wanted.append(
            (b"iTXt", b"Comment" + bytes(5) + comment) if is_utf8 else (b"tEXt", b"Comment\0" + comment)
        )
    # PNG has no place of its own for IPTC. ImageMagick and ExifTool use this one.
    if block := found.photoshop:
        text = f"\nIPTC profile\n{len(block):8}\n{block.hex(chr(10), -36)}\n"
        wanted.append((b"zTXt", b"Raw profile type iptc\0\0" + zlib.compress(text.encode())))
    early = joined(found.parts, "before") + b"".join(chunk(*one) for one in wanted)
    end = len(content) - len(chunk(b"IEND", b""))
    return (
        content[:HEADER_END] + early + content[HEADER_END:end] + joined(found.parts, "after") + content[end:]
    )
