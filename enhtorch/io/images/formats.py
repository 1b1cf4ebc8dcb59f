"""The image formats that are read, and how to recognise them."""

import re

DEFAULT_MAX_PIXELS = 200_000_000

EXTENSIONS = {
    "PNG": (".png", ".apng"),
    "JPEG": (".jpg", ".jpeg", ".jpe", ".jfif", ".jif", ".jfi", ".pjpeg", ".mpo"),
    "BMP": (".bmp", ".dib"),
    "TIFF": (".tif", ".tiff"),
    "WEBP": (".webp",),
    "GIF": (".gif",),
    "PPM": (".ppm", ".pgm", ".pbm", ".pnm", ".pfm"),
    "AVIF": (".avif",),
    "HEIF": (".heic", ".heif", ".hif"),
}
IMAGE_EXTENSIONS = frozenset(extension for spellings in EXTENSIONS.values() for extension in spellings)
_OTHER_FORMATS = "jp2 j2k jpf jpx jxl jxr tga exr hdr psd pcx dds qoi dcm"
_CAMERA_RAW = "raw dng cr2 cr3 crw nef nrw arw srf sr2 raf orf rw2 pef srw x3f 3fr iiq"
_VIDEOS = "mp4 mov m4v avi mkv webm"
UNREAD_EXTENSIONS = frozenset(f".{name}" for name in f"{_OTHER_FORMATS} {_CAMERA_RAW} {_VIDEOS}".split())

_SIGNATURES = {
    "PNG": rb"\x89PNG",
    "JPEG": rb"\xff\xd8\xff",
    "BMP": rb"BM",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "WEBP": rb"RIFF....WEBP",
    "GIF": rb"GIF8[79]a",
    "PPM": rb"P[1-6f]\s",
    "AVIF": rb"....ftyp.{0,20}avi[fs]",
    "HEIF": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
}
SIGNATURE_BYTES = 32


def recognise(start: bytes) -> str | None:
    """Return the format whose files begin with these bytes."""
    return next((name for name, pattern in _SIGNATURES.items() if re.match(pattern, start, re.DOTALL)), None)


def byte_limit(pixels: int) -> int:
    """Return the most that a file with this many pixels may unpack to: 16-bit RGBA, and room for metadata."""
    return 8 * pixels + 2**24
