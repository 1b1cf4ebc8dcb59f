"""What a photo carries beside its pixels, in one form for all formats."""

import contextlib
import copy
import re
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from PIL import Image

from enhtorch.io.images.exif import ASCII, CAMERA, INTEROPERABILITY, LONG, SHORT, Exif, Value

ORIENTATION = 274  # This and the next four are the numbers of TIFF tags.
XMP = 700
IPTC = 33723
PHOTOSHOP = 34377
PROFILE = 34675
_WIDTH = 40962  # This and the next two are the numbers of Exif tags.
_HEIGHT = 40963
_COLOUR_SPACE = 40961
_OF_A_PROFILE = (301, 318, 319, 42240)  # The transfer function, white point, primaries and gamma.
XMP_MARK = b"http://ns.adobe.com/xap/1.0/\0"
MORE_XMP_MARK = b"http://ns.adobe.com/xmp/extension/\0"
EXIF_MARK = b"Exif\0\0"
PHOTOSHOP_MARK = b"Photoshop 3.0\0"
XMP_KEY = b"XML:com.adobe.xmp"
_IPTC_RESOURCE = 1028
# Thumbnails, and copies of the profile, EXIF and XMP.
_STALE_RESOURCES = (1033, 1036, 1039, 1058, 1059, 1060)
_KNOWN_SEGMENTS = (b"JFIF", b"JFXX", b"ICC_PROFILE", b"Adobe", b"Ducky", b"MPF")
_LARGEST_TEXT = 2**27


@dataclass
class Metadata:
    """Text stays as its bytes.

    Attributes:
        more_xmp: JPEG's segments of extended XMP.
        resources: Photoshop's blocks, less that of IPTC.
        texts: PNG's text chunks, as (type, content).
        unread: what the file also held, by the names that a warning gives it.
    """

    orientation: int = 1
    profile: bytes | None = None
    dpi: tuple[float, float] | None = None
    exif: Exif | None = None
    xmp: bytes = b""
    more_xmp: list[bytes] = field(default_factory=list)
    iptc: bytes = b""
    resources: bytes = b""
    comments: list[bytes] = field(default_factory=list)
    texts: list[tuple[bytes, bytes]] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

    @classmethod
    def of_appearance(cls, picture: Image.Image) -> "Metadata":
        """Keep only the metadata that changes how the picture looks."""
        found = cls(profile=picture.info.get("icc_profile") or None)
        with contextlib.suppress(Exception):  # Damaged EXIF data spoils no pixel.
            found.orientation = picture.getexif().get(ORIENTATION, 1)
        return found

    def read_the_rest(self, picture: Image.Image, file: IO[bytes]) -> None:
        info = picture.info
        if picture.format in ("JPEG", "MPO"):
            self._from_jpeg(picture.applist)  # type: ignore[attr-defined]
        elif picture.format == "PNG":
            self._from_png(file)
        else:
            self._set_exif(info.get("exif"))
            self.xmp = _as_bytes(info.get("xmp") or b"")
            self.comments = [_as_bytes(info["comment"])] if info.get("comment") else []
        self.dpi = info.get("dpi") if all(info.get("dpi", [0])) else None

    def read_tiff(self, file: IO[bytes], place: int) -> None:
        try:
            self.exif = Exif.read(file, place)
        except (struct.error, KeyError):
            self.unread.append("damaged tags")
            return
        self.exif.tags.pop(PROFILE, None)
        self._take_blocks_from_exif()

    def _take_blocks_from_exif(self) -> None:
        tags: Any = self.exif.tags if self.exif else {}
        xmp, iptc, resources = (
            tags.pop(tag).content if tag in tags else b"" for tag in (XMP, IPTC, PHOTOSHOP)
        )
        self._from_resources(resources)
        self.xmp, self.iptc = xmp or self.xmp, iptc or self.iptc

    def _set_exif(self, block: bytes | None) -> None:
        try:
            self.exif = Exif.parse(block) if block else self.exif
        except (struct.error, KeyError):
            self.unread.append("damaged EXIF")
        self._take_blocks_from_exif()

    def _from_jpeg(self, segments: list[tuple[str, bytes]]) -> None:
        def joined(mark: bytes) -> bytes:
            return b"".join(content[len(mark) :] for _, content in segments if content.startswith(mark))

        self._set_exif(joined(EXIF_MARK))
        self._from_resources(joined(PHOTOSHOP_MARK))
        self.xmp = joined(XMP_MARK) or self.xmp
        self.more_xmp = [content for _, content in segments if content.startswith(MORE_XMP_MARK)]
        self.comments = [content for name, content in segments if name == "COM"]
        known = (EXIF_MARK, PHOTOSHOP_MARK, XMP_MARK, MORE_XMP_MARK, *_KNOWN_SEGMENTS)
        self.unread += sorted(
            {f"the segment {n}" for n, payload in segments if n != "COM" and not payload.startswith(known)}
        )
        if re.search(rb"MotionPhoto|MicroVideo", self.xmp):
            self.unread.append("the video of a motion photo")

    def _from_png(self, file: IO[bytes]) -> None:
        file.seek(8)
        while len(header := file.read(8)) == 8:
            size, kind = struct.unpack(">I4s", header)
            content = file.read(size) if kind in (b"eXIf", b"tEXt", b"zTXt", b"iTXt") else None
            file.seek(4 + size * (content is None), 1)
            if kind == b"eXIf":
                self._set_exif(content)
            elif content is not None:
                try:
                    self._from_png_text(kind, content)
                except (ValueError, IndexError, zlib.error):
                    self.unread.append("a damaged text")

    def _from_png_text(self, kind: bytes, content: bytes) -> None:
        key = content.partition(b"\0")[0]
        if key == XMP_KEY:
            self.xmp = png_text(kind, content)
        elif (name := key.removeprefix(b"Raw profile type ").lower()) in (
            b"exif",
            b"app1",
            b"iptc",
            b"8bim",
            b"xmp",
        ):
            # ImageMagick stores the block as hexadecimal text.
            block = bytes.fromhex(png_text(kind, content).split(b"\n", 3)[3].decode())
            if name == b"xmp":
                self.xmp = block
            elif name in (b"exif", b"app1"):
                self._set_exif(block)
            elif block.removeprefix(PHOTOSHOP_MARK).startswith(b"8BIM"):
                self._from_resources(block.removeprefix(PHOTOSHOP_MARK))
            else:
                self.iptc = block
        else:
            self.texts.append((kind, content))

    def _from_resources(self, block: bytes) -> None:
        for number, whole, content in _resources(block):
            if number == _IPTC_RESOURCE:
                self.iptc = content
            elif number not in _STALE_RESOURCES:
                self.resources += whole + bytes(len(whole) % 2)

    @property
    def photoshop(self) -> bytes:
        """The resources with IPTC among them, as JPEG and PNG hold it."""
        header = b"8BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(self.iptc))
        return (header + self.iptc + bytes(len(self.iptc) % 2)) * bool(self.iptc) + self.resources

    def mark_as_srgb(self) -> None:
        self.profile = None
        self.xmp = _without_xmp(_with_xmp(self.xmp, b"exif:ColorSpace", 1), b"photoshop:ICCProfile")
        if self.exif is not None:
            camera, rules = self.exif.below(CAMERA), self.exif.below(CAMERA, INTEROPERABILITY)
            camera |= {_COLOUR_SPACE: self.exif.numbers(SHORT, 1)} if _COLOUR_SPACE in camera else {}
            rules |= {1: Value(ASCII, b"R98\0")} if 1 in rules else {}
            for tag in _OF_A_PROFILE:
                self.exif.tags.pop(tag, None), camera.pop(tag, None)

    def describing(self, width: int, height: int) -> "Metadata":
        """Return a copy whose orientation and size are those of the pixels that it will be written with."""
        new = copy.deepcopy(self)
        numbers = {
            b"tiff:Orientation": new.orientation,
            b"tiff:ImageWidth": width,
            b"tiff:ImageLength": height,
        }
        for name, value in (
            numbers | {b"exif:PixelXDimension": width, b"exif:PixelYDimension": height}
        ).items():
            new.xmp = _with_xmp(new.xmp, name, value)
        new.xmp = _without_xmp(_without_xmp(new.xmp, b"xmp:Thumbnails"), b"xap:Thumbnails")
        new.exif = new.exif or (Exif() if new.orientation != 1 else None)
        if (exif := new.exif) is not None:
            exif.tags.pop(ORIENTATION, None)  # Without it, a picture is upright.
            exif.tags |= {ORIENTATION: exif.numbers(SHORT, new.orientation)} if new.orientation != 1 else {}
            camera = exif.below(CAMERA)
            camera |= {
                tag: exif.numbers(LONG, n) for tag, n in ((_WIDTH, width), (_HEIGHT, height)) if tag in camera
            }
        return new


def png_text(kind: bytes, content: bytes) -> bytes:
    """Return the text of a chunk, unpacked."""
    text, is_packed = content.partition(b"\0")[2], kind == b"zTXt"
    if kind == b"iTXt":
        text, is_packed = text[2:].split(b"\0", 2)[2], bool(text[0])
    elif is_packed:
        text = text[1:]
    return zlib.decompressobj().decompress(text, _LARGEST_TEXT) if is_packed else text


def _resources(block: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield each Photoshop resource as its number, all its bytes, and its content."""
    start = 0
    while block[start : start + 4] == b"8BIM" and start + 12 <= len(block):
        content = start + 6 + (block[start + 6] + 2) // 2 * 2 + 4  # After its name and its size.
        end = content + int.from_bytes(block[content - 4 : content])
        yield int.from_bytes(block[start + 4 : start + 6]), block[start:end], block[content:end]
        start = end + (end - content) % 2


def _as_bytes(text: str | bytes) -> bytes:
    return text.encode() if isinstance(text, str) else text


def _with_xmp(xmp: bytes, name: bytes, value: int) -> bytes:
    """A property is an attribute or an element."""
    return re.sub(rb"(%s(?:\s*=\s*[\"']|>)\s*)\d+" % name, rb"\g<1>%d" % value, xmp)


def _without_xmp(xmp: bytes, name: bytes) -> bytes:
    return re.sub(rb"(?s)\s%s\s*=\s*([\"']).*?\1|<%s[\s>].*?</%s>" % (name, name, name), b"", xmp)
