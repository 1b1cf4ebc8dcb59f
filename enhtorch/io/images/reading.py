"""The one image reader."""

import contextlib
import io
import re
import warnings
from typing import IO, Any

import numpy as np
import torch
from PIL import Image, features
from torch import Tensor

from enhtorch.errors import FileError, InputError, MissingExtraError, require
from enhtorch.io.images import profiles
from enhtorch.io.images.deep import deep_channels
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.images.jpeg import completed, deep_jpeg
from enhtorch.io.images.opening import Source, opened
from enhtorch.io.images.photo import Array, Photo
from enhtorch.io.images.tiff import special_tiff

_ORIENTATION = 0x0112
_TWELVE_BITS = 4095
_SPECIAL = {"TIFF": special_tiff, "JPEG": deep_jpeg}


def read_image(
    path: Source,
    *,
    dtype: torch.dtype = torch.float32,
    as_stored: bool = False,
    max_pixels: int = DEFAULT_MAX_PIXELS,
) -> Tensor:
    """An image file as it looks to a person: (3, H, W), upright, in sRGB, over white.

    Args:
        path: a path, `ARCHIVE::MEMBER`, a file's bytes, or a file that is open in binary mode.
        dtype: a float type gives values in [0, 1], and torch.uint8 gives 0..255.
        as_stored: ignore the EXIF orientation and the colour profile, as MATLAB's imread does.
        max_pixels: refuse a larger file from its header.

    Examples:
        >>> enhtorch.read_image("photo.jpg").shape
        torch.Size([3, 128, 128])
    """
    if dtype != torch.uint8 and not dtype.is_floating_point:
        raise InputError(f"dtype must be torch.uint8 or a float type, not {dtype}")
    return read_photo(path, as_stored=as_stored, max_pixels=max_pixels).visible(dtype)


def read_photo(path: Source, *, as_stored: bool = False, max_pixels: int = DEFAULT_MAX_PIXELS) -> Photo:
    """Like `read_image`, but keeps the depth, the transparency and the metadata."""

    def check_size(width: int, height: int) -> None:
        if width * height > max_pixels:
            raise InputError(
                f"is {width}x{height} pixels, over the limit of {max_pixels / 1e6:g} megapixels; "
                "--max-megapixels (max_pixels in Python) raises it"
            )

    with opened(path, max_pixels) as (file, kind):
        photo = _SPECIAL[kind](file, check_size) if kind in _SPECIAL else None
        if photo is None:
            picture = _open_picture(file, kind)
            check_size(*picture.size)
            photo = _decode(_loaded_jpeg(picture, file) if kind == "JPEG" else picture, file, kind, as_stored)
        if photo.colour.dtype == np.uint16 and 0 < (top := photo.colour.max()) <= _TWELVE_BITS:
            warnings.warn(
                f"its 16-bit samples reach only {top} of 65535, so it is read as nearly black; "
                "if they are 12-bit data or less, scale them to 16 bits",
                stacklevel=1,
            )
        return photo if as_stored else as_seen(photo)


def pixel_count(path: Source) -> int | None:
    """From the header alone. None if it cannot be read that way."""
    try:
        with opened(path) as (file, kind):
            width, height = _open_picture(file, kind).size
    except FileError:
        return None
    return width * height


def from_picture(picture: Image.Image, *, as_stored: bool = False) -> Photo:
    """A PIL image's pixels and metadata, not yet turned upright or converted to sRGB."""
    picture.load()
    metadata = _metadata(picture)
    if picture.mode == "CMYK":
        profile = metadata.pop("icc_profile", None)
        if not as_stored and profiles.fits(profile, 4):
            return Photo(profiles.convert_picture(picture, profile), metadata=metadata)
    if picture.mode == "I" and picture.format == "PPM":
        return Photo.from_channels(np.asarray(picture).astype(np.uint16), metadata=metadata)
    if not picture.mode.startswith(("I", "F")):
        mode = "L" if picture.mode in ("1", "L", "LA", "La") else "RGB"
        mode += "A" if picture.has_transparency_data else ""
        picture = picture if picture.mode == mode else picture.convert(mode)
    if picture.mode == "RGB":  # Pillow gives planes faster than pixels, and a tensor needs planes.
        planes = np.stack([np.asarray(plane) for plane in picture.split()])
        return Photo(planes.transpose(1, 2, 0), metadata=metadata)
    return Photo.from_channels(np.asarray(picture), metadata=metadata)


def as_seen(photo: Photo) -> Photo:
    """Apply the colour profile and the orientation, and take them out of the metadata."""
    photo.colour = profiles.to_srgb(photo.colour, photo.metadata.pop("icc_profile", None))
    _turn(photo, photo.metadata.get("exif", {}).pop(_ORIENTATION, 1))
    if isinstance(xmp := photo.metadata.get("xmp"), bytes):
        photo.metadata["xmp"] = re.sub(rb'(tiff:Orientation(?:="|>))[2-8]', rb"\g<1>1", xmp)
    return photo


def _open_picture(file: IO[bytes], kind: str) -> Image.Image:
    if kind == "HEIF":
        require("heif", "pillow_heif")
        import pillow_heif

        pillow_heif.register_heif_opener()
    if kind == "AVIF" and not features.check("avif"):
        raise MissingExtraError("AVIF files need the package pillow, release 11.3 or newer")
    file.seek(0)
    return Image.open(file, formats=[kind])


def _loaded_jpeg(picture: Image.Image, file: IO[bytes]) -> Image.Image:
    def decode(content: bytes) -> Image.Image:
        return _open_picture(io.BytesIO(content), "JPEG")

    try:
        picture.load()
    except OSError:
        file.seek(0)
        return decode(completed(file.read(), decode))
    return picture


def _decode(picture: Image.Image, file: IO[bytes], kind: str, as_stored: bool) -> Photo:
    if kind == "TIFF":
        orientation = picture.getexif().get(_ORIENTATION, 1)
        picture.load()  # Pillow turns a TIFF upright by itself.
    if (channels := deep_channels(picture, file, kind)) is not None:
        photo = Photo.from_channels(channels, metadata=_metadata(picture))
    else:
        photo = from_picture(picture, as_stored=as_stored)
    if kind == "TIFF" and as_stored and orientation != 1:
        _turn(photo, {6: 8, 8: 6}.get(orientation, orientation))
        photo.metadata.setdefault("exif", Image.Exif())[_ORIENTATION] = orientation
    photo.format = kind
    return photo


def _metadata(picture: Image.Image) -> dict[str, Any]:
    metadata = {key: picture.info.get(key) for key in ("icc_profile", "xmp", "dpi", "comment")}
    metadata["text"] = dict(getattr(picture, "text", {}))
    with contextlib.suppress(Exception):  # Damaged EXIF data spoils no pixel.
        exif = Image.Exif()
        exif.load(picture.getexif().tobytes())
        metadata["exif"] = exif
    return {key: value for key, value in metadata.items() if value}


def _turn(photo: Photo, orientation: Any) -> None:
    def turned(samples: Array) -> Array:
        if orientation in (5, 6, 7, 8):
            samples = samples.swapaxes(0, 1)
        return samples[
            :: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1
        ]

    photo.colour = turned(photo.colour)
    photo.alpha = None if photo.alpha is None else turned(photo.alpha)
