"""Listing all that a file holds, in any format but TIFF, whose pages each have their own metadata."""

import re
from collections.abc import Callable
from typing import IO

from PIL import Image

from enhtorch.io.images.metadata.layouts import gif, heif, jpeg, png, webp
from enhtorch.io.images.metadata.parts import name_trailer
from enhtorch.io.images.metadata.record import Metadata

# A Netpbm header is its mark and two or three numbers, with comments between them.
_NETPBM_HEADER = re.compile(rb"P(?:[14]((?:(?:\s|#.*\n)+\d+){2})|[2356]((?:(?:\s|#.*\n)+\d+){3}))\s")
_BMP_PROFILES = (b"DEBM", b"KNIL")  # A BMP file of version 5 embeds a profile, or links to one.


def _of_bmp(content: bytes, found: Metadata) -> None:
    if int.from_bytes(content[14:18], "little") >= 108 and content[70:74] in _BMP_PROFILES:
        found.unread.append("the colour profile")
    elif size := int.from_bytes(content[2:6], "little"):
        found.unread += name_trailer(content[size:])


def _of_netpbm(content: bytes, found: Metadata) -> None:
    if header := _NETPBM_HEADER.match(content):
        found.comments += re.findall(rb"#\s*(.*?)\r?\n", header[0])
        if content[:2] in (b"P5", b"P6"):
            width, height, white = map(int, re.sub(rb"#.*", b"", header[2]).split())
            size = width * height * (3 if content[:2] == b"P6" else 1) * (2 if white > 255 else 1)
            found.unread += name_trailer(content[header.end() + size :])


_TAKERS: dict[str, Callable[[bytes, Metadata], None]] = {
    "JPEG": jpeg.take_stock,
    "PNG": png.take_stock,
    "WEBP": webp.take_stock,
    "GIF": gif.take_stock,
    "HEIF": heif.take_stock,
    "AVIF": heif.take_stock,
    "BMP": _of_bmp,
    "PPM": _of_netpbm,
}


def take_stock(picture: Image.Image, file: IO[bytes], kind: str, found: Metadata) -> None:
    """Add all that the file holds beside its pixels to `found`."""
    info = picture.info
    found.dpi = info.get("dpi") if all(info.get("dpi", [0])) else None
    if kind in ("WEBP", "HEIF", "AVIF"):
        found.set_exif(info.get("exif"))
        found.xmp = xmp.encode() if isinstance(xmp := info.get("xmp") or b"", str) else xmp
        found.turned = info.get("original_orientation") or 1  # The HEIF decoder turns the pixels itself.
    position = file.tell()
    file.seek(0)
    _TAKERS[kind](file.read(), found)
    file.seek(position)
