"""Decoding more than 8 bits a channel, which Pillow cuts short."""

from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import Image

from enhtorch.errors import InputError
from enhtorch.io.images.photo import Array, Photo

_TEXT_TAGS = (270, 271, 272, 305, 306, 315, 33432)  # description, make, model, software, date, artist, rights


def deep_channels(picture: Image.Image, file: IO[bytes], kind: str) -> Array | None:
    """The samples of a 16-bit PNG or PPM file, or None if the file has fewer bits."""
    if kind == "PNG":
        file.seek(24)
        if file.read(1) == b"\x10":
            import imagecodecs

            picture.load()  # Pillow names damage more plainly, and finds metadata after the pixels.
            file.seek(0)
            return imagecodecs.png_decode(file.read())
    if kind == "PPM" and picture.mode == "RGB":
        decoder, _, offset, options = picture.tile[0]  # type: ignore[attr-defined]
        if decoder == "ppm" and options[1] > 255:
            file.seek(offset)
            content = file.read(size := 6 * picture.width * picture.height)
            if len(content) < size:
                raise InputError("is cut short")
            return _to_16_bits(np.frombuffer(content, ">u2").reshape(picture.height, -1, 3), options[1])
    return None


def deep_tiff(file: IO[bytes], check_size: Callable[[int, int], None]) -> Photo | None:
    """The first page of a TIFF file with more than 8 bits a channel, or else None."""
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page = tiff.pages.first
        check_size(page.imagewidth, page.imagelength)
        if isinstance(page.bitspersample, tuple) or page.bitspersample <= 8:
            return None
        if page.photometric not in (0, 1, 2, 5):
            raise InputError(
                f"holds {page.bitspersample}-bit {page.photometric.name} samples; save it as RGB"
            )
        if page.photometric == 5:
            return None  # CMYK, which Pillow reads at 8 bits.
        samples = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
        if samples.dtype.kind == "u" and page.bitspersample != 16:
            samples = _to_16_bits(samples, 2**page.bitspersample - 1)
        if page.extrasamples and not page.extrasamples[0]:  # Extra channels that are not alpha.
            samples = samples[..., : -len(page.extrasamples)]
        photo = Photo.from_channels(samples, format="TIFF", metadata=_tiff_metadata(page))
        _straighten(photo, white_is_zero=page.photometric == 0, premultiplied=page.extrasamples == (1,))
        return photo


def _to_16_bits(samples: Array, white: int) -> Array:
    return (samples.clip(0, white) * (65535 / white) + 0.5).astype(np.uint16)


def _straighten(photo: Photo, *, white_is_zero: bool, premultiplied: bool) -> None:
    white = 1 if photo.colour.dtype.kind == "f" else 65535
    if white_is_zero:
        photo.colour = white - photo.colour
    if premultiplied and photo.alpha is not None:
        straight = photo.colour / np.maximum(photo.alpha / white, 1e-6)
        photo.colour = straight.clip(0, white).astype(photo.colour.dtype)


def _tiff_metadata(page: Any) -> dict[str, Any]:
    exif = Image.Exif()
    exif.update({tag: page.tags[tag].value for tag in (274, *_TEXT_TAGS) if tag in page.tags})
    metadata = {"exif": exif, "icc_profile": page.tags.valueof(34675), "xmp": page.tags.valueof(700)}
    if page.resolutionunit == 2 and 282 in page.tags:
        metadata["dpi"] = page.resolution
    return {key: value for key, value in metadata.items() if value}
