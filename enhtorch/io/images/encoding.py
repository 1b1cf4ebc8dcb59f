"""Writing photos back, with their depth, transparency and metadata."""

import dataclasses
import io
import os
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, PngImagePlugin

from enhtorch.errors import FileError
from enhtorch.io.atomic import write_whole
from enhtorch.io.images.formats import EXTENSIONS
from enhtorch.io.images.photo import Array, Photo

_WRITTEN = ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "PPM")
_QUALITY = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "quality": 20},
}
# Tags that describe how the old pixels were stored, and would misdescribe the new ones.
_STORAGE_TAGS = {256, 257, 258, 259, 262, 266, 273, 277, 278, 279, 284, 317, 320, 322, 323, 324, 325, 330}
_STORAGE_TAGS |= {254, 280, 281, 332, 338, 339, 340, 341, 347, 513, 514, 529, 530, 532, 700, 34675, 50674}
_PNG_HEADER_END = 33


def output_name(path: Path) -> Path:
    """The same name, with ".png" added for formats that cannot keep the result, such as GIF."""
    return path if _format_of(path) else path.with_name(f"{path.name}.png")


def write_photo(path: str | os.PathLike[str], photo: Photo) -> None:
    """In the format that the photo came in, or else as the name says. It appears whole or not at all."""
    named = _format_of(Path(path)) or "PNG"
    kind = photo.format if photo.format in _WRITTEN and named != "PNG" else named
    channels = photo.colour if photo.alpha is None else np.concatenate([photo.colour, photo.alpha], 2)
    channels = np.ascontiguousarray(channels[..., 0] if channels.shape[2] == 1 else channels)
    if channels.dtype.kind == "f" and kind != "TIFF":
        channels = (channels * 65535 + 0.5).astype(np.uint16)
    if (
        photo.format not in _WRITTEN
        and (photo.alpha is not None or channels.dtype != np.uint8)
        and kind != "TIFF"
    ):
        kind = "PNG"
    try:
        encode = _with_pillow if channels.dtype == np.uint8 else _DEEP_ENCODERS[kind]
        content = encode(channels, kind, photo.metadata)
    except Exception as error:  # Encoders raise all kinds of errors on odd metadata.
        raise FileError(path, f"cannot be written as {kind} ({error})") from error
    write_whole(path, content)


def fitted_to(path: Path, photo: Photo) -> Photo:
    """The photo as the format of this name can hold it: perhaps over white, or at 8 bits."""
    kind = _format_of(path)
    loses_alpha = photo.alpha is not None and kind in ("JPEG", "BMP", "PPM")
    if loses_alpha or (photo.colour.dtype != np.uint8 and kind not in _DEEP_ENCODERS):
        warnings.warn(f"{path}: {kind} keeps neither transparency nor more than 8 bits here", stacklevel=1)
        photo = Photo(photo.visible(torch.uint8).permute(1, 2, 0).numpy(), metadata=photo.metadata)
    return dataclasses.replace(photo, format=kind)


def without_storage_tags(exif: Image.Exif) -> Image.Exif:
    for tag in _STORAGE_TAGS:
        exif.pop(tag, None)
    return exif


def _format_of(path: Path) -> str | None:
    return next((kind for kind in _WRITTEN if path.suffix.lower() in EXTENSIONS[kind]), None)


def _with_pillow(channels: Array, kind: str, metadata: dict[str, Any]) -> bytes:
    options = {
        key: value for key, value in metadata.items() if key in ("icc_profile", "xmp", "dpi", "comment")
    }
    if exif := metadata.get("exif"):
        options["exif"] = without_storage_tags(exif).tobytes()
    if kind == "PNG":
        options["pnginfo"] = _png_text(metadata)
    file = io.BytesIO()
    Image.fromarray(channels).save(file, kind, **options, **_QUALITY.get(kind, {}))
    return file.getvalue()


def _png_text(metadata: dict[str, Any]) -> PngImagePlugin.PngInfo:
    texts = {key: text for key, text in metadata.get("text", {}).items() if key != "Raw profile type exif"}
    if isinstance(xmp := metadata.get("xmp"), bytes):
        texts["XML:com.adobe.xmp"] = PngImagePlugin.iTXt(xmp.decode(errors="replace"), "", "")
    info = PngImagePlugin.PngInfo()
    for key, text in texts.items():
        info.add_text(key, text)
    return info


def _deep_png(channels: Array, kind: str, metadata: dict[str, Any]) -> bytes:
    """imagecodecs writes 16 bits but no metadata, so Pillow's chunks for one pixel are spliced in."""
    import imagecodecs

    pixels, carrier = (
        imagecodecs.png_encode(channels),
        _with_pillow(np.zeros((1, 1), np.uint8), kind, metadata),
    )
    end = _PNG_HEADER_END
    while carrier[end + 4 : end + 8] != b"IDAT":
        end += 12 + struct.unpack_from(">I", carrier, end)[0]
    return bytes(pixels[:_PNG_HEADER_END] + carrier[_PNG_HEADER_END:end] + pixels[_PNG_HEADER_END:])


def _deep_tiff(channels: Array, kind: str, metadata: dict[str, Any]) -> bytes:
    """An EXIF block is a TIFF file without pixels. tifffile cannot write its camera and GPS parts."""
    tags, count = Image.Exif(), channels.shape[2] if channels.ndim == 3 else 1
    if exif := metadata.get("exif"):
        tags.load(without_storage_tags(exif).tobytes())
    tags.endian = tags.endian or "<"
    pixels = channels.astype(channels.dtype.newbyteorder(tags.endian)).tobytes()  # type: ignore[arg-type]
    height, width = channels.shape[:2]
    tags.update(
        {256: width, 257: height, 258: (8 * channels.itemsize,) * count, 259: 1, 262: 1 + (count >= 3)}
    )
    tags.update({273: 0, 277: count, 278: height, 279: len(pixels)})  # Pillow moves 273 past the tags.
    tags[339] = (3 if channels.dtype.kind == "f" else 1,) * count
    optional = {338: 2 * (count in (2, 4)), 700: metadata.get("xmp"), 34675: metadata.get("icc_profile")}
    tags.update({tag: value for tag, value in optional.items() if value})
    if "dpi" in metadata and 282 not in tags:
        tags.update({282: metadata["dpi"][0], 283: metadata["dpi"][1], 296: 2})
    return tags.tobytes().removeprefix(b"Exif\0\0") + pixels


def _deep_ppm(channels: Array, kind: str, metadata: dict[str, Any]) -> bytes:
    header = f"P{6 if channels.ndim == 3 else 5}\n{channels.shape[1]} {channels.shape[0]}\n65535\n"
    return header.encode() + channels.astype(">u2").tobytes()


_DEEP_ENCODERS = {"PNG": _deep_png, "TIFF": _deep_tiff, "PPM": _deep_ppm}
