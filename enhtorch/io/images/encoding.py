"""Writing photos back with all that they carry. What a format cannot hold is named in a warning."""

import dataclasses
import io
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from enhtorch.errors import FileError, InputError
from enhtorch.io.atomic import write_whole
from enhtorch.io.images import profiles
from enhtorch.io.images.formats import EXTENSIONS
from enhtorch.io.images.metadata.layouts import jpeg, png, webp
from enhtorch.io.images.metadata.parts import DEPTH_MAP, GAIN_MAP, VIDEO
from enhtorch.io.images.metadata.record import Metadata
from enhtorch.io.images.orientation import TURNING, opposite
from enhtorch.io.images.photo import Array, Photo, as_samples, white_of
from enhtorch.io.images.reading import in_srgb, read_photo
from enhtorch.io.images.tiff_writing import encode_tiff
from enhtorch.io.images.working_space import with_colour
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.ops.checks import check_images
from enhtorch.ops.rounding import to_unit

_WRITTEN = ("PNG", "JPEG", "TIFF", "WEBP", "BMP", "PPM")  # The formats that can be written.
_DEEP = ("PNG", "TIFF", "PPM")  # These formats can hold 16 bits a channel.
_OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True, "quality": 20},
}
_EMBEDDERS = {"JPEG": jpeg.embedded, "PNG": png.embedded, "WEBP": webp.embedded}
_THUMBNAIL_SIZE = (160, 120)  # Cameras use this size for the EXIF thumbnail.
_SCREEN_DPIS = (1, 72, 96)  # Programs write these resolutions when they do not know the true one.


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
    photo = Photo(np.zeros((*image.shape[1:], 1), np.uint8)) if like is None else in_srgb(read_photo(like))
    if photo.frames:
        warnings.warn(f"{path} has one picture, and {like} has {1 + len(photo.frames)}", stacklevel=2)
    if photo.colour.shape[:2] != image.shape[1:] and (photo.alpha is not None or photo.bands is not None):
        raise InputError(f"image must have the size of {like}, whose transparency or further bands it gets")
    photo = dataclasses.replace(with_colour(photo, as_samples(to_unit(image), photo.colour)), frames=[])
    write_photo(path, fitted_to(Path(path), photo))


def output_name(path: Path) -> Path:
    """Return the same name, with ".png" added for formats that cannot keep the result, such as GIF."""
    return path if _format_of(path) else path.with_name(f"{path.name}.png")


def write_photo(path: str | os.PathLike[str], photo: Photo) -> None:
    """Write a photo in the format that it came in, or else as the name says, whole or not at all."""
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
    if kind == "JPEG" and (holder := _holder_of_old_pixels(photo.metadata)):
        warnings.warn(f"{path}: {holder} still holds a picture of the old pixels", stacklevel=1)


def _holder_of_old_pixels(found: Metadata) -> str | None:
    """Name any copied block in which a phone has kept its first picture, as beside a depth map."""
    blocks = [
        (part.name, part.content) for part in found.parts if part.name not in (GAIN_MAP, DEPTH_MAP, VIDEO)
    ]
    marks = (b"GImage:Data", b"\xff\xd8\xff")
    return next(
        (name for name, block in [("XMP", found.xmp), *blocks] if any(m in block for m in marks)), None
    )


def fitted_to(path: Path, photo: Photo) -> Photo:
    """Return the photo as the format of this name can hold it: perhaps over white, in sRGB, or at 8 bits."""
    kind, lost = _format_of(path), []
    if kind in ("BMP", "PPM") and profiles.is_wide(photo.metadata.profile):
        photo = in_srgb(photo)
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


def _as_stored_if_need_be(photo: Photo, kind: str) -> Photo:
    """Undo the orientation if a depth map or a gain map is kept, since those match the stored pixels."""
    found = photo.metadata
    has_map = any(part.format == kind == "JPEG" and part.holds_while != "always" for part in found.parts)
    if has_map and found.turned in TURNING:
        photo = dataclasses.replace(
            photo, metadata=dataclasses.replace(found, orientation=found.turned, turned=1)
        )
        photo.turn(opposite(found.turned))
    return photo


def _encode(photo: Photo, kind: str, lost: list[str]) -> bytes:
    photo = _as_stored_if_need_be(photo, kind)
    height, width = photo.colour.shape[:2]
    channels, found = _channels(photo), photo.metadata.describing(width, height, kind, lost)
    options = _OPTIONS.get(kind, {}) | (
        photo.storage if kind == "JPEG" and "quality" in photo.storage else {}
    )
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
    return _EMBEDDERS[kind](content, found, exif, lost) if kind in _EMBEDDERS else content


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


def _deep_png(channels: Array, options: dict[str, Any]) -> bytes:
    """Encode a 16-bit PNG. imagecodecs writes no profile, so Pillow's metadata chunks are spliced in."""
    import imagecodecs

    pixels = imagecodecs.png_encode(channels)
    carrier = _with_pillow(np.zeros((1, 1), np.uint8), "PNG", options)
    end = next(start for kind, start, _ in png.chunks(carrier) if kind == b"IDAT")
    return bytes(pixels[: png.HEADER_END] + carrier[png.HEADER_END : end] + pixels[png.HEADER_END :])
