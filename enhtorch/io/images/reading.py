"""The one image reader."""

import dataclasses
import functools
import io
import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import IO, Any

import numpy as np
import torch
from PIL import Image, features
from torch import Tensor

from enhtorch.errors import FileError, InputError, MissingExtraError, require, warn_once
from enhtorch.io.images import profiles
from enhtorch.io.images.deep import deep_channels
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.images.jpeg import completed, deep_jpeg, large_jpeg_channels, storage_of
from enhtorch.io.images.metadata.layouts import gif
from enhtorch.io.images.metadata.layouts.stock import take_stock
from enhtorch.io.images.metadata.record import ORIENTATION, Metadata
from enhtorch.io.images.opening import Source, opened
from enhtorch.io.images.orientation import TURNING, opposite
from enhtorch.io.images.photo import Photo
from enhtorch.io.images.tiff import read_tiff
from enhtorch.io.images.working_space import curve_of, png_chunk

_TWELVE_BITS = 4095


def read_image(
    path: Source,
    *,
    dtype: torch.dtype = torch.float32,
    as_stored: bool = False,
    max_pixels: int = DEFAULT_MAX_PIXELS,
) -> Tensor:
    """Read an image file as it looks to a person: (3, H, W), upright, in sRGB, over white.

    Args:
        path: a path, `ARCHIVE::MEMBER`, a file's bytes, or a file that is open in binary mode.
        dtype: a float type gives values in [0, 1], and torch.uint8 gives 0..255.
        as_stored: ignore the EXIF orientation and the colour profile, as MATLAB's imread does.
        max_pixels: a larger image is refused before it is decoded. The default is 200 million.

    Examples:
        >>> enhtorch.read_image("photo.jpg").shape
        torch.Size([3, 128, 128])
    """
    if dtype != torch.uint8 and not dtype.is_floating_point:
        raise InputError(f"dtype must be torch.uint8 or a float type, not {dtype}")
    return read_photo(path, as_stored=as_stored, max_pixels=max_pixels, whole=False).visible(dtype)


def rounded_for_comparing(photo: Photo) -> Tensor:
    """Return the photo as (3, H, W) uint8, and warn once if that hides small differences from a reference."""
    if photo.colour.dtype != np.uint8:
        warn_once(
            "images with more than 8 bits are rounded to 8 bits before they are compared, so PSNR and its "
            "like are not those of their full samples",
            "comparing at 8 bits",
        )
    return photo.visible_bytes()


def read_photo(
    path: Source, *, as_stored: bool = False, max_pixels: int = DEFAULT_MAX_PIXELS, whole: bool = True
) -> Photo:
    """Read as `read_image` does, but keep depth and transparency, and all else if `whole`.

    That is the metadata, the further frames, and a colour space that is wider than sRGB.
    """
    sizes = []

    def check_size(width: int, height: int) -> None:
        sizes.append(width * height)
        if sum(sizes) > max_pixels:
            frames = f" in each of over {len(sizes) - 1} frames" * (len(sizes) > 1)
            raise InputError(
                f"is {width}x{height} pixels{frames}, over the limit of {max_pixels / 1e6:g} megapixels; "
                "--max-megapixels (max_pixels in Python) raises it"
            )

    with opened(path, max_pixels) as (file, kind):
        if kind == "TIFF":
            # Pillow finds a page by walking to it, so the file is opened once and not for each page.
            picture = functools.cache(lambda: _open_picture(file, "TIFF"))
            photo = read_tiff(file, check_size, functools.partial(_tiff_page, picture, as_stored), whole)
        else:
            if kind == "GIF":  # Any frame can enlarge the canvas, and Pillow allocates it unasked.
                check_size(*gif.canvas_of(file.read(), every_frame=whole))
                sizes.clear()
            photo = (kind == "JPEG" and deep_jpeg(file, check_size)) or _decode(
                file, kind, check_size, as_stored, whole
            )
        if photo.colour.dtype == np.uint16 and 0 < (top := photo.colour.max()) <= _TWELVE_BITS:
            warnings.warn(
                f"its 16-bit samples reach only {top} of 65535, so it is read as nearly black; "
                "if they are 12-bit data or less, scale them to 16 bits",
                stacklevel=1,
            )
        for page in () if as_stored else (photo, *photo.frames):
            as_seen(page, keeps_space=whole)
        return photo


def pixel_count(path: Source) -> int | None:
    """Count the pixels from the header alone. Return None if the header does not say."""
    try:
        with opened(path) as (file, kind):
            width, height = _open_picture(file, kind).size
    except FileError:
        return None
    return width * height


def from_picture(picture: Image.Image, *, as_stored: bool = False) -> Photo:
    """Return a PIL image's pixels and metadata, not yet turned upright or converted to sRGB."""
    picture.load()
    metadata = Metadata.of_appearance(picture)
    if picture.mode == "CMYK":
        metadata.unread.append("its CMYK inks")
        if metadata.profile and not as_stored and profiles.fits(metadata.profile, 4):
            return Photo(profiles.convert_picture(picture, metadata.profile), metadata=metadata)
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


def as_seen(photo: Photo, *, keeps_space: bool = False) -> Photo:
    """Apply the colour profile and the orientation, and make the metadata say so.

    With `keeps_space`, a wide-gamut or HDR photo stays in its own colour space.
    """
    found = photo.metadata
    if not (keeps_space and (_is_wide(photo) or png_chunk(photo, b"cICP"))):
        _convert_to_srgb(photo)
    photo.curve = curve_of(photo) if keeps_space else None
    photo.turn(found.orientation)
    found.turned, found.orientation = found.orientation if found.orientation in TURNING else found.turned, 1
    return photo


def in_srgb(photo: Photo) -> Photo:
    """Return a copy in sRGB of a photo that may have kept its own colour space."""
    copy = dataclasses.replace(photo, metadata=deepcopy(photo.metadata), curve=None)
    _convert_to_srgb(copy)
    return copy


def _is_wide(photo: Photo) -> bool:
    return photo.colour.shape[2] == 3 and profiles.is_wide(photo.metadata.profile)


def _convert_to_srgb(photo: Photo) -> None:
    found, before = photo.metadata, photo.colour
    photo.colour = profiles.to_srgb(before, found.profile)
    if found.profile and (photo.colour is not before or not profiles.fits(found.profile, before.shape[2])):
        found.unread += ["its colours outside sRGB"] * _is_wide(photo)
        found.mark_as_srgb()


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


def _tiff_page(picture: Callable[[], Image.Image], as_stored: bool, number: int) -> Photo:
    picture().seek(number)
    orientation = picture().getexif().get(ORIENTATION, 1)
    photo = from_picture(picture(), as_stored=as_stored)  # Pillow turns a TIFF upright by itself.
    photo.metadata.orientation, photo.metadata.turned = (orientation, 1) if as_stored else (1, orientation)
    photo.turn(opposite(orientation) if as_stored else 1)
    return photo


def _decode(
    file: IO[bytes], kind: str, check_size: Callable[[int, int], None], as_stored: bool, whole: bool
) -> Photo:
    picture = _open_picture(file, kind)
    check_size(*picture.size)
    channels = large_jpeg_channels(picture, file) if kind == "JPEG" and not whole else None
    if channels is None:
        picture = _loaded_jpeg(picture, file) if kind == "JPEG" else picture
        channels = deep_channels(picture, file, kind)
    if channels is not None:
        photo = Photo.from_channels(channels, metadata=Metadata.of_appearance(picture))
    else:
        photo = from_picture(picture, as_stored=as_stored)
    photo.format = kind
    if whole:
        photo.storage = storage_of(picture) if kind == "JPEG" else {}
        take_stock(picture, file, kind, photo.metadata)
        others = 0 if kind == "JPEG" else getattr(picture, "n_frames", 1) - 1
        if others and (kind == "HEIF" or channels is not None):
            photo.metadata.unread.append(f"its further {others} pictures")
        elif others:
            _read_animation(picture, photo, check_size)
    return photo


def _read_animation(picture: Any, photo: Photo, check_size: Callable[[int, int], None]) -> None:
    """Read each frame as it is shown, composed onto the whole canvas."""
    durations, loops = [picture.info.get("duration", 0)], picture.info.get("loop", 1)
    for number in range(1, picture.n_frames):
        picture.seek(number)
        check_size(*picture.size)
        frame = from_picture(picture.convert("RGBA" if picture.has_transparency_data else "RGB"))
        frame.metadata = Metadata(
            photo.metadata.orientation, photo.metadata.profile, parts=photo.metadata.parts
        )
        photo.frames.append(frame)
        durations.append(picture.info.get("duration", 0))
    frames = photo, *photo.frames
    has_alpha = any(frame.alpha is not None for frame in frames)
    for frame in frames:  # A GIF's frames may differ in their channels.
        frame.colour = np.broadcast_to(frame.colour, (*frame.colour.shape[:2], 3))
        frame.alpha = (
            np.full_like(frame.colour[..., :1], 255) if has_alpha and frame.alpha is None else frame.alpha
        )
    photo.animation = {"duration": durations, "loop": loops}
    if picture.info.get("default_image"):  # PNG's picture for viewers that cannot animate.
        photo.animation |= {"duration": durations[1:], "default_image": True}
