"""Naming valid files that are not read, so that none is called damaged or just "not an image"."""

import re
import struct
from typing import IO

from enhtorch.io.images.metadata.layouts.jpeg import segments

_CONVERT = "convert it to PNG, TIFF or JPEG"
_VIDEO = (
    "a video. Split it into frames, as with `ffmpeg -i VIDEO frames/%06d.png`; "
    "`enhance frames --method auto --sequence` enhances those without flicker"
)
_RAW = "a camera raw file; develop it to TIFF or PNG first"
_OTHER_FILES = {
    rb"....ftypcrx |FUJIFILMCCD|IIR[OS]|MMOR|IIU\0|FOVb|II\x1a\0\0\0HEAP": _RAW,
    rb"....ftyp(?!M4A)|....moov|\x1aE\xdf\xa3|RIFF....AVI |FLV\x01|\0\0\x01\xba": _VIDEO,
    rb"\xff\x0a|\0\0\0\x0cJXL ": f"JPEG XL; {_CONVERT}",
    rb"\0\0\0\x0cjP  |\xff\x4f\xff\x51": f"JPEG 2000; {_CONVERT}",
    rb"v/1\x01|#\?RADIANCE|#\?RGBE|PF\s": "linear HDR data; tone-map it to PNG or TIFF",
    rb"8BPS": f"a Photoshop document; {_CONVERT}",
    rb"P7\s": f"PAM; {_CONVERT}",
    rb"%PDF-": "a PDF document; extract its pictures first",
}
_JPEG_FORMS = {
    **dict.fromkeys((0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF, 0xDE), "a hierarchical JPEG"),
    0xCB: "a lossless JPEG with arithmetic coding",
    0xF7: "JPEG-LS",
}
_PLAIN_FRAMES = (0xC0, 0xC1, 0xC2, 0xC3, 0xC9, 0xCA)
_BMP_FORMS = {4: "a BMP that wraps a JPEG", 5: "a BMP that wraps a PNG", 6: "a BMP with alpha bit fields"}
# A form shows within this many bytes of a file's start.
_HEAD = 2**22
# Decoders use such words for what is valid and beyond them.
_BEYOND_THE_DECODER = re.compile(
    "unsupported|not (yet )?(supported|implemented)|no decod|unknown pixel mode", re.IGNORECASE
)


def not_an_image(start: bytes) -> str:
    """Say what a file is that starts like none of the formats that are read."""
    if not start:
        return "is empty"
    known = (name for pattern, name in _OTHER_FILES.items() if re.match(pattern, start, re.DOTALL))
    name = next(known, None)
    return "is not an image in a format that is read" + (f": it is {name}" if name else "")


def unread_form(file: IO[bytes], kind: str, error: Exception) -> str | None:
    """Say which valid form of its format a file has that failed to decode, if it has such a one."""
    file.seek(0)
    head = file.read(_HEAD)
    form = {"JPEG": _of_jpeg, "BMP": _of_bmp, "PNG": _of_png}.get(kind, lambda _: None)(head)
    if form is None and kind in ("TIFF", "HEIF", "AVIF"):
        is_beyond = isinstance(error, NotImplementedError) or _BEYOND_THE_DECODER.search(str(error))
        form = f"a form of {kind} that its decoder lacks ({error})" if is_beyond else None
    return form and f"is {form}, which is not read; {_CONVERT}"


def _of_jpeg(head: bytes) -> str | None:
    for marker, payload, _ in segments(head):
        if marker in _JPEG_FORMS:
            return _JPEG_FORMS[marker]
        if marker in _PLAIN_FRAMES and len(payload) >= 6:
            bits, height, _, channels = struct.unpack_from(">BHHB", payload)
            if not height:
                return "a JPEG that gives its height only after its pixels"
            if channels not in (1, 3, 4) or (marker == 0xC3 and bits < 8):
                return f"a JPEG with {channels} channels of {bits} bits"
            return None
    return None


def _of_bmp(head: bytes) -> str | None:
    if len(head) < 34 or (size := int.from_bytes(head[14:18], "little")) not in (40, 52, 56, 64, 108, 124):
        return None
    bits, compression = struct.unpack_from("<HI", head, 28)
    if size == 64 and compression in (3, 4):
        return "a BMP with OS/2's compression"
    if compression == 3 and len(head) > int.from_bytes(head[2:6], "little") - 1:
        return "a BMP with unusual bit fields"
    return f"a BMP with {bits} bits a pixel" if bits in (2, 64) else _BMP_FORMS.get(compression)


def _of_png(head: bytes) -> str | None:
    return "a PNG in Apple's own CgBI form" if head[12:16] == b"CgBI" else None
