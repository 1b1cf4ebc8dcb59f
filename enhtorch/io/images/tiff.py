"""TIFF files that Pillow cannot read, or reads wrongly: deep ones, rare compressions, and camera raw."""

import contextlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import Image

from enhtorch.errors import InputError
from enhtorch.io.images.deep import to_16_bits
from enhtorch.io.images.encoding import without_storage_tags
from enhtorch.io.images.photo import Array, Photo, white_of

_PALETTE, _CMYK, _YCBCR = 3, 5, 6
_SENSOR_SAMPLES, _DNG_VERSION = (32803, 34892), 50706
_PILLOWS_COMPRESSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 32773, 32946)
_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_MAX_SAMPLE_VALUE = 281


def special_tiff(file: IO[bytes], check_size: Callable[[int, int], None]) -> Photo | None:
    """The first full-size page, or None if Pillow serves."""
    import tifffile

    with tifffile.TiffFile(file, name="image") as tiff:
        page = _main_page(tiff)
        check_size(page.imagewidth, page.imagelength)
        if isinstance(page.bitspersample, tuple):
            return None
        is_plain = page is tiff.pages.first and page.compression in _PILLOWS_COMPRESSIONS
        if is_plain and (page.bitspersample <= 8 or page.photometric == _CMYK):
            return None
        if page.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError(
                f"its compression, {getattr(page.compression, 'name', page.compression)}, is not read"
            )
        photo = Photo.from_channels(_samples(page), format="TIFF", metadata=_metadata(page, file))
        _straighten(photo, white_is_zero=page.photometric == 0, premultiplied=page.extrasamples == (1,))
        return photo


def _main_page(tiff: Any) -> Any:
    first = tiff.pages.first
    pages = [first, *(first.pages or ())]
    tiff.filehandle.seek(8)
    is_raw = tiff.filehandle.read(3) == b"CR\x02" or _DNG_VERSION in first.tags
    if is_raw or any(page.photometric in _SENSOR_SAMPLES for page in pages):
        raise InputError("is a camera raw file, which shows only a preview; develop it to TIFF or PNG first")
    if not first.is_reduced:
        return first
    return next((page for page in [*pages, *tiff.pages] if not page.is_reduced), first)


def _samples(page: Any) -> Array:
    is_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS  # The decoder converts it.
    if page.photometric not in (0, 1, 2, _PALETTE, _CMYK) and not is_rgb:
        raise InputError(f"holds {page.bitspersample}-bit {page.photometric.name} samples; save it as RGB")
    samples = np.moveaxis(page.asarray(), 0, -1) if page.axes == "SYX" else page.asarray()
    if page.photometric == _PALETTE:
        return page.colormap.T[samples.astype(np.uint16)]
    white = 2**page.bitspersample - 1
    if (declared := int(np.max(page.tags.valueof(_MAX_SAMPLE_VALUE, 0)))) in (1023, 4095, 16383):
        white = min(white, declared)
    if samples.dtype.kind == "u" and white not in (255, 65535):
        samples = to_16_bits(samples, white)
    if page.photometric == _CMYK:
        paper = 1 - samples.astype(np.float32) / np.iinfo(samples.dtype).max
        return paper[..., :3] * paper[..., 3:4]
    if page.extrasamples and not page.extrasamples[0]:  # Extra channels that are not alpha.
        return samples[..., : -len(page.extrasamples)]
    return samples


def _straighten(photo: Photo, *, white_is_zero: bool, premultiplied: bool) -> None:
    white = white_of(photo.colour)
    if white_is_zero:
        photo.colour = white - photo.colour
    if premultiplied and photo.alpha is not None:
        straight = photo.colour / np.maximum(photo.alpha / white, 1e-6)
        photo.colour = straight.clip(0, white).astype(photo.colour.dtype)


def _metadata(page: Any, file: IO[bytes]) -> dict[str, Any]:
    exif = Image.Exif()
    exif.update({274: int(page.tags.valueof(274))} if 274 in page.tags else {})
    with contextlib.suppress(Exception):  # Damaged EXIF data spoils no pixel.
        stored = Image.Exif()
        stored.bigtiff, stored.endian = page.parent.is_bigtiff, page.parent.byteorder
        stored.load_from_fp(file, page.offset)
        exif.load(without_storage_tags(stored).tobytes())
    metadata = {"exif": exif, "icc_profile": page.tags.valueof(34675), "xmp": page.tags.valueof(700)}
    if page.resolutionunit == 2 and 282 in page.tags:
        metadata["dpi"] = page.resolution
    return {key: value for key, value in metadata.items() if value}
