"""Writing photos back with all that they carry. What a format cannot hold is named in a warning."""

import dataclasses
import io
import os
import struct
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import write_whole
from enhtorch.io.images import metadata as marks
from enhtorch.io.images import profiles
from enhtorch.io.images.formats import EXTENSIONS
from enhtorch.io.images.metadata import Metadata
from enhtorch.io.images.photo import Array, Photo, as_samples, white_of
from enhtorch.io.images.reading import read_photo
from enhtorch.io.images.tiff_writing import encode_tiff
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.ops.checks import check_images
from enhtorch.ops.rounding import to_unit

_WRITTEN = ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "PPM")  # The formats that can be written.
_DEEP = ("PNG", "TIFF", "PPM")  # Those that can hold 16 bits.
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "quality": 20},
}
_PNG_HEADER_END = 33  # The length of a PNG's signature and IHDR chunk.
_LARGEST_SEGMENT = 65533  # A JPEG segment holds at most this many bytes.
_THUMBNAIL_SIZE = (160, 120)  # The one that cameras use.
_SCREEN_DPIS = (1, 72, 96)  # What programs write when they know none.


def write_image(
    path: str | os.PathLike[str], image: Tensor, *, like: str | os.PathLike[str] | None = None
) -> None:
    """Save a (C, H, W) image, uint8 or float in [0, 1], in the format that the name says.

    The file appears whole or not at all. Floats are clipped to [0, 1].

    Args:
        like: the file that the image was made from. The result gets its metadata, its depth and its
            transparency, and never replaces it. Without it, the result has 8 bits. If both are in a format
            that is only read, such as GIF, ".png" is added to the name.

    Examples:
        >>> enhtorch.write_image("lighter.png", enhtorch.read_image("photo.jpg") ** 0.7, like="photo.jpg")
    """
    check_images(
        image[None] if isinstance(image, Tensor) and image.ndim == 3 else image, values=False, min_side=1
    )
    if image.ndim != 3 or image.isnan().any():
        raise InputError("image must be one (C, H, W) image, without NaN")
    if like is not None and Path(path).suffix == Path(like).suffix:
        path = output_name(Path(path))
    if not _format_of(Path(path)):
        raise FileError(path, "cannot be written in that format; use .png, .jpg, .tif, .webp, .bmp or .ppm")
    refuse_inputs([path], [] if like is None else [Found(os.fspath(like))])
    photo = Photo(np.zeros((*image.shape[1:], 1), np.uint8)) if like is None else read_photo(like)
    if photo.frames:
        warnings.warn(f"{path} has one picture, and {like} has {1 + len(photo.frames)}", stacklevel=2)
    if photo.colour.shape[:2] != image.shape[1:] and (photo.alpha is not None or photo.bands is not None):
        raise InputError(f"image must have the size of {like}, whose transparency or further bands it gets")
    photo = dataclasses.replace(photo, colour=as_samples(to_unit(image), photo.colour), frames=[])
    write_photo(path, fitted_to(Path(path), photo))


def output_name(path: Path) -> Path:
    """Return the same name, with ".png" added for formats that cannot keep the result, such as GIF."""
    return path if _format_of(path) else path.with_name(f"{path.name}.png")


def write_photo(path: str | os.PathLike[str], photo: Photo) -> None:
    """In the format that the photo came in, or else as the name says. It appears whole or not at all."""
    named = _format_of(Path(path)) or "PNG"
    kind = photo.format if photo.format in _WRITTEN and named != "PNG" else named
    is_plain = photo.alpha is None and photo.colour.dtype == np.uint8
    kind = "PNG" if photo.format not in _WRITTEN and not is_plain and kind != "TIFF" else kind
    lost = list(photo.metadata.unread)
    try:
        content = encode_tiff(photo, lost) if kind == "TIFF" else _encode(photo, kind, lost)
    except Exception as error:  # Encoders raise all kinds of errors.
        raise FileError(path, f"cannot be written as {kind} ({error})") from error
    write_whole(path, content)
    if lost:
        warnings.warn(f"{path}: written as {kind}, without {', '.join(dict.fromkeys(lost))}", stacklevel=1)


def fitted_to(path: Path, photo: Photo) -> Photo:
    """Return the photo as the format of this name can hold it: perhaps over white, or at 8 bits."""
    kind, lost = _format_of(path), []
    if photo.alpha is not None and kind in ("JPEG", "BMP", "PPM"):
        over_white = photo.visible()[: photo.colour.shape[2]]
        lost += ["transparency"] * bool(photo.alpha.min() < white_of(photo.alpha))
        photo = dataclasses.replace(photo, colour=as_samples(over_white, photo.colour), alpha=None)
    if photo.colour.dtype != np.uint8 and kind not in _DEEP:
        photo, lost = photo.at_8_bits(), [*lost, "its depth of more than 8 bits"]
    metadata = dataclasses.replace(photo.metadata, unread=[*photo.metadata.unread, *lost])
    return dataclasses.replace(photo, format=kind, metadata=metadata)


def _format_of(path: Path) -> str | None:
    return next((kind for kind in _WRITTEN if path.suffix.lower() in EXTENSIONS[kind]), None)


def _channels(photo: Photo) -> Array:
    channels = photo.colour if photo.alpha is None else np.concatenate([photo.colour, photo.alpha], 2)
    channels = (channels * 65535 + 0.5).astype(np.uint16) if channels.dtype.kind == "f" else channels
    return np.ascontiguousarray(channels[..., 0] if channels.shape[2] == 1 else channels)


def _encode(photo: Photo, kind: str, lost: list[str]) -> bytes:
    channels, found = _channels(photo), photo.metadata.describing(*photo.colour.shape[1::-1])
    options = dict(_OPTIONS.get(kind, {}))
    if profiles.fits(found.profile, photo.colour.shape[2]):
        options["icc_profile"] = found.profile
    options |= {"dpi": found.dpi} if found.dpi and kind != "WEBP" else {}
    exif = found.exif.block(_thumbnail(photo) if found.exif.has_thumbnail else None) if found.exif else b""
    exif = exif if found.exif and (found.exif.tags or found.exif.has_thumbnail) else b""
    options |= {"exif": exif, "xmp": found.xmp} if kind == "WEBP" else {}
    if photo.frames and photo.animation and kind in ("PNG", "WEBP") and channels.dtype == np.uint8:
        frames = [Image.fromarray(_channels(frame)) for frame in photo.frames]
        options |= {"save_all": True, "append_images": frames, **photo.animation}
    elif photo.frames:
        lost.append(f"its further {len(photo.frames)} {'frames' if photo.animation else 'pages'}")
    lost += ["its further bands"] * (photo.bands is not None) + _not_held(
        found, exif, kind, "icc_profile" in options
    )
    if kind == "PPM" and channels.dtype != np.uint8:
        header = f"P{6 if channels.ndim == 3 else 5}\n{channels.shape[1]} {channels.shape[0]}\n65535\n"
        return header.encode() + channels.astype(">u2").tobytes()
    content = (
        _with_pillow(channels, kind, options) if channels.dtype == np.uint8 else _deep_png(channels, options)
    )
    if kind == "JPEG":
        start = 4 + int.from_bytes(content[4:6])  # This is where the JFIF segment ends.
        return content[:start] + _jpeg_segments(found, exif, lost) + content[start:]
    start = _PNG_HEADER_END
    return content[:start] + _png_chunks(found, exif) + content[start:] if kind == "PNG" else content


def _not_held(found: Metadata, exif: bytes, kind: str, has_profile: bool) -> list[str]:
    """Return what the photo has, and this format has no place for."""
    keys = [content.partition(b"\0")[0].decode("latin-1") for _, content in found.texts]
    has_dpi = (
        found.dpi and round(found.dpi[0]) not in _SCREEN_DPIS and not (found.exif and 282 in found.exif.tags)
    )
    parts = (
        ("EXIF", exif, "JPEG PNG WEBP"),
        ("XMP", found.xmp, "JPEG PNG WEBP"),
        ("the colour profile", has_profile, "JPEG PNG WEBP"),
        ("extended XMP", found.more_xmp, "JPEG"),
        ("IPTC", found.iptc, "JPEG PNG"),
        ("Photoshop's resources", found.resources, "JPEG PNG"),
        ("the comment", found.comments, "JPEG PNG"),
        ("the resolution", has_dpi, "JPEG PNG BMP"),
        *((f"the text {key!r}", True, "JPEG PNG" if key == "Comment" else "PNG") for key in keys),
    )
    return [name for name, value, holders in parts if value and kind not in holders.split()]


def _with_pillow(channels: Array, kind: str, options: dict[str, Any]) -> bytes:
    file = io.BytesIO()
    Image.fromarray(channels).save(file, kind, **options)
    return file.getvalue()


def _thumbnail(photo: Photo) -> bytes:
    step = max(1, min(photo.colour.shape[:2]) // (4 * _THUMBNAIL_SIZE[0]))
    small = Photo(photo.colour[::step, ::step]).visible(torch.uint8).permute(1, 2, 0).contiguous().numpy()
    picture = Image.fromarray(small)
    picture.thumbnail(_THUMBNAIL_SIZE)
    return _with_pillow(np.asarray(picture), "JPEG", {})


def _jpeg_segments(found: Metadata, exif: bytes, lost: list[str]) -> bytes:
    comments = found.comments + [
        marks.png_text(*text) for text in found.texts if text[1].startswith(b"Comment\0")
    ]
    room = _LARGEST_SEGMENT - len(marks.PHOTOSHOP_MARK)
    if found.exif and len(marks.EXIF_MARK + exif) > _LARGEST_SEGMENT and found.exif.has_thumbnail:
        exif = dataclasses.replace(found.exif, maker_place=0).block()
        lost.append("the thumbnail")
    resources = found.photoshop
    segments = [
        *[("EXIF", 0xE1, marks.EXIF_MARK + exif)] * bool(exif),
        *[("XMP", 0xE1, marks.XMP_MARK + found.xmp)] * bool(found.xmp),
        *(("XMP", 0xE1, content) for content in found.more_xmp),
        *(
            ("IPTC", 0xED, marks.PHOTOSHOP_MARK + resources[at : at + room])
            for at in range(0, len(resources), room)
        ),
        *(("the comment", 0xFE, comment) for comment in comments),
    ]
    lost += [
        f"{name}, which is too large" for name, _, content in segments if len(content) > _LARGEST_SEGMENT
    ]
    fitting = (segment[1:] for segment in segments if len(segment[2]) <= _LARGEST_SEGMENT)
    return b"".join(
        struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content for marker, content in fitting
    )


def _png_chunks(found: Metadata, exif: bytes) -> bytes:
    chunks = [*[(b"eXIf", exif)] * bool(exif), *found.texts]
    chunks += [(b"iTXt", marks.XMP_KEY + bytes(5) + found.xmp)] * bool(found.xmp)
    for comment in found.comments:  # tEXt is Latin-1, and iTXt is UTF-8.
        is_utf8 = comment.decode(errors="ignore").encode() == comment
        chunks.append(
            (b"iTXt", b"Comment" + bytes(5) + comment) if is_utf8 else (b"tEXt", b"Comment\0" + comment)
        )
    # PNG has no place of its own for IPTC. ImageMagick and ExifTool use this one.
    if block := found.photoshop:
        text = f"\nIPTC profile\n{len(block):8}\n{block.hex(chr(10), -36)}\n"
        chunks.append((b"zTXt", b"Raw profile type iptc\0\0" + zlib.compress(text.encode())))
    return b"".join(
        struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))
        for kind, content in chunks
    )


def _deep_png(channels: Array, options: dict[str, Any]) -> bytes:
    """imagecodecs writes 16 bits but no profile, so Pillow's chunks for one pixel are spliced in."""
    import imagecodecs

    pixels = imagecodecs.png_encode(channels)
    carrier = _with_pillow(np.zeros((1, 1), np.uint8), "PNG", options)
    end = _PNG_HEADER_END
    while carrier[end + 4 : end + 8] != b"IDAT":
        end += 12 + struct.unpack_from(">I", carrier, end)[0]
    return bytes(pixels[:_PNG_HEADER_END] + carrier[_PNG_HEADER_END:end] + pixels[_PNG_HEADER_END:])
