"""What a photo carries beside its pixels, in one form for all formats."""

import contextlib
import copy
import dataclasses
import functools
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import IO, Any

from PIL import Image

from enhtorch.io.images.metadata import xmp as packets
from enhtorch.io.images.metadata.exif import ASCII, CAMERA, INTEROPERABILITY, LONG, SHORT, Exif, Value
from enhtorch.io.images.metadata.parts import DEPTH_MAP, GAIN_MAP, MORE_XMP, PREVIEW, VIDEO, Part
from enhtorch.io.images.orientation import SWAPPING, TURNING, turned_box

ORIENTATION = 274  # This and the next four are the numbers of TIFF tags.
XMP = 700
IPTC = 33723
PHOTOSHOP = 34377
PROFILE = 34675
_WIDTH = 40962  # This and the next two are the numbers of Exif tags.
_HEIGHT = 40963
_COLOUR_SPACE = 40961
_UNCALIBRATED = 65535  # The colour space of any photo that is not in sRGB.
_OF_A_PROFILE = (301, 318, 319, 42240)  # The transfer function, white point, primaries and gamma.
_SUBJECT_TAGS = (37396, 41492)  # SubjectArea and SubjectLocation: a point in pixels, and perhaps a size.
PHOTOSHOP_MARK = b"Photoshop 3.0\0"
_IPTC_RESOURCE = 1028
_THUMBNAIL_RESOURCES = (1033, 1036)
_COPIED_RESOURCES = (1039, 1058, 1059, 1060)  # These repeat the profile, EXIF and XMP.
_LARGEST_TEXT = 2**27


@dataclass
class Metadata:
    """All that a photo carries beside its pixels. Text is kept as its original bytes.

    Attributes:
        orientation: what is still to be done to the pixels to show them upright.
        turned: the orientation that has been applied to them since they were stored.
        resources: Photoshop's blocks, less that of IPTC.
        texts: PNG's text chunks, as (type, content).
        parts: what only the file's own format can hold.
        unread: what the file also held and no output gets, by the names that a warning gives it.
    """

    orientation: int = 1
    profile: bytes | None = None
    turned: int = 1
    dpi: tuple[float, float] | None = None
    exif: Exif | None = None
    xmp: bytes = b""
    iptc: bytes = b""
    resources: bytes = b""
    comments: list[bytes] = field(default_factory=list)
    texts: list[tuple[bytes, bytes]] = field(default_factory=list)
    parts: list[Part] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)

    @classmethod
    def of_appearance(cls, picture: Image.Image) -> "Metadata":
        """Keep only the metadata that changes how the picture looks."""
        found = cls(profile=picture.info.get("icc_profile") or None)
        with contextlib.suppress(Exception):  # Damaged EXIF data spoils no pixel.
            found.orientation = (exif := picture.getexif()).get(ORIENTATION, 1)
            if found.profile is None and picture.mode == "RGB" and _states_adobe_rgb(exif):
                found.profile = adobe_rgb()
        return found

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
        self.unread += [name for name in (self.exif.unread if self.exif else ()) if name not in self.unread]
        xmp, iptc, resources = (
            tags.pop(tag).content if tag in tags else b"" for tag in (XMP, IPTC, PHOTOSHOP)
        )
        self.add_resources(resources)
        self.xmp, self.iptc = xmp or self.xmp, iptc or self.iptc

    def set_exif(self, block: bytes | None) -> None:
        try:
            self.exif = Exif.parse(block) if block else self.exif
        except (struct.error, KeyError):
            self.unread.append("damaged EXIF")
        self._take_blocks_from_exif()

    def add_resources(self, block: bytes) -> None:
        for number, whole, content in _resources(block):
            if number == _IPTC_RESOURCE:
                self.iptc = content
            elif number in _THUMBNAIL_RESOURCES:
                self.unread.append(PREVIEW)
            elif number not in _COPIED_RESOURCES:
                self.resources += whole + bytes(len(whole) % 2)

    @property
    def photoshop(self) -> bytes:
        """Return Photoshop's resources with IPTC among them, as JPEG and PNG hold it."""
        header = b"8BIM" + struct.pack(">HHI", _IPTC_RESOURCE, 0, len(self.iptc))
        return (header + self.iptc + bytes(len(self.iptc) % 2)) * bool(self.iptc) + self.resources

    def drop_parts(self, *holds_while: str) -> "Metadata":
        """Return a copy without the parts that hold only while these things stay as they were."""
        gone = [part.name for part in self.parts if part.holds_while in holds_while]
        parts = [part for part in self.parts if part.name not in gone]
        reasons = [f"{name}, which no longer fits the picture" for name in gone]
        return dataclasses.replace(self, parts=parts, unread=[*self.unread, *reasons])

    def mark_as_srgb(self) -> None:
        self.profile = None
        # A PNG's other words on its colours are now as untrue as the profile.
        self.parts = [part for part in self.parts if part.content[4:8] not in (b"gAMA", b"cHRM")]
        self.xmp = packets.without(
            packets.with_number(self.xmp, b"exif:ColorSpace", 1), b"photoshop:ICCProfile"
        )
        if self.exif is not None:
            camera, rules = self.exif.below(CAMERA), self.exif.below(CAMERA, INTEROPERABILITY)
            camera |= {_COLOUR_SPACE: self.exif.numbers(SHORT, 1)} if _COLOUR_SPACE in camera else {}
            rules |= {1: Value(ASCII, b"R98\0")} if 1 in rules else {}
            for tag in _OF_A_PROFILE:
                self.exif.tags.pop(tag, None), camera.pop(tag, None)

    def describing(self, width: int, height: int, kind: str, lost: list[str]) -> "Metadata":
        """Return a copy that is true of upright or stored pixels of this size, in a file of this format."""
        new = copy.deepcopy(self)
        new.parts = [part for part in self.parts if part.format == kind]
        lost += [part.name for part in self.parts if part.format != kind]
        for name in sorted({GAIN_MAP, DEPTH_MAP, VIDEO, MORE_XMP} - {part.name for part in new.parts}):
            if packets.promises(new.xmp, name):
                new.xmp = packets.without_references(new.xmp, name)
                lost += [] if any(one.startswith(name) for one in lost) or name == MORE_XMP else [name]
        if new.turned in TURNING:
            new._turn_regions(width, height, lost)  # noqa: SLF001
        numbers = {
            b"tiff:Orientation": new.orientation,
            b"tiff:ImageWidth": width,
            b"tiff:ImageLength": height,
        }
        for tag, value in (
            numbers | {b"exif:PixelXDimension": width, b"exif:PixelYDimension": height}
        ).items():
            new.xmp = packets.with_number(new.xmp, tag, value)
        new.xmp, before = packets.without(new.xmp, b"(?:xmp|xap):Thumbnails"), new.xmp
        lost += [PREVIEW] * (new.xmp != before)
        new.exif = new.exif or (Exif() if new.orientation != 1 else None)
        if (exif := new.exif) is not None:
            exif.tags.pop(ORIENTATION, None)  # Without it, a picture is upright.
            exif.tags |= {ORIENTATION: exif.numbers(SHORT, new.orientation)} if new.orientation != 1 else {}
            camera = exif.below(CAMERA)
            camera |= {
                tag: exif.numbers(LONG, n) for tag, n in ((_WIDTH, width), (_HEIGHT, height)) if tag in camera
            }
        return new

    def _turn_regions(self, width: int, height: int, lost: list[str]) -> None:
        moved = packets.with_regions_turned(self.xmp, self.turned)
        self.xmp = packets.without_other_regions(moved)
        lost += ["regions that could not be turned with the picture"] * (self.xmp != moved)
        across, down = (height, width) if self.turned in SWAPPING else (width, height)
        camera = self.exif.below(CAMERA) if self.exif else {}
        for tag in _SUBJECT_TAGS:
            if self.exif and isinstance(area := camera.get(tag), Value) and area.kind == SHORT:
                values = struct.unpack(f"{self.exif.order}{len(area.content) // 2}H", area.content)
                x, y, *size = values if len(values) > 1 else (0, 0)
                x, y, *_ = turned_box(min(x / across, 1), min(y / down, 1), 0, 0, self.turned)
                size = size[::-1] if self.turned in SWAPPING else size
                camera[tag] = self.exif.numbers(SHORT, round(x * width), round(y * height), *size)


def _states_adobe_rgb(exif: Image.Exif) -> bool:
    """Say whether EXIF states Adobe RGB.

    Cameras embed no profile. They set ColorSpace to 2, or to "uncalibrated" with DCF's option file.
    """
    space = exif.get_ifd(CAMERA).get(_COLOUR_SPACE) if CAMERA in exif else None
    return space == 2 or (
        space == _UNCALIBRATED and str(exif.get_ifd(INTEROPERABILITY).get(1)).startswith("R03")
    )


@functools.cache
def adobe_rgb() -> bytes:
    import imagecodecs

    return bytes(imagecodecs.cms_profile("adobergb"))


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
