"""Reading TIFF, which Pillow gets wrong for deep files, further bands, rare compressions and camera raw."""

import dataclasses
import itertools
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import UnidentifiedImageError

from enhtorch.errors import InputError
from enhtorch.io.images.deep import to_16_bits
from enhtorch.io.images.metadata.parts import PREVIEW
from enhtorch.io.images.metadata.record import ORIENTATION, PROFILE, Metadata
from enhtorch.io.images.photo import Array, Photo, white_of

_PALETTE = 3  # This and the next two are values of PhotometricInterpretation.
_CMYK = 5
_YCBCR = 6
_SENSOR_SAMPLES = (32803, 34892)  # Its values for a camera's raw samples.
_DNG_VERSION = 50706  # The tag that marks a DNG file.
_PILLOWS_COMPRESSIONS = (1, 2, 3, 4, 5, 6, 7, 8, 32773, 32946)
_JPEG_COMPRESSIONS = (6, 7, 33007, 34892)
_MAX_SAMPLE_VALUE = 281
_SIGNED = 2  # A value of SampleFormat. Pillow would read such bytes as unsigned.


def read_tiff(
    file: IO[bytes], check_size: Callable[[int, int], None], with_pillow: Callable[[int], Photo], whole: bool
) -> Photo:
    """Read the first full-size page, or all of them. `with_pillow` decodes the page of a number."""
    import tifffile

    photos = []
    with tifffile.TiffFile(file, name="image") as tiff:
        for page in _full_size_pages(tiff, whole):
            check_size(page.imagewidth, page.imagelength)
            photo = _read_page(page, with_pillow)
            if whole:
                photo.storage = {"compression": int(page.compression)}
                photo.metadata.read_tiff(file, page.offset)
                photo.metadata.dpi = (
                    page.resolution if page.resolutionunit == 2 and 282 in page.tags else None
                )
            photos.append(photo)
        if whole:
            _check_stack(tiff, len(photos))
            photos[0].metadata.unread += [PREVIEW] * any(
                page.is_reduced for page in tiff.pages if len(tiff.pages) > 1
            )
    return dataclasses.replace(photos[0], format="TIFF", frames=photos[1:])


def _check_stack(tiff: Any, pages: int) -> None:
    slices = re.search(r"^images=(\d+)", tiff.pages.first.description, re.MULTILINE)
    if tiff.is_imagej and slices and pages == 1 < int(slices[1]):
        raise InputError(
            f"is an ImageJ stack with one directory for its {slices[1]} slices, a form that is not read; "
            "export it with Bio-Formats, or as an image sequence"
        )


def _read_page(page: Any, with_pillow: Callable[[int], Photo]) -> Photo:
    if page.imagedepth > 1:
        raise InputError("holds a volume in one page, a form that is not read; save its slices as pages")
    try:
        if _suits_pillow(page):
            return with_pillow(page.index)
    except (UnidentifiedImageError, SyntaxError, ValueError) as error:
        # Pillow knows only some layouts of samples, and tifffile has already read this page's header.
        if isinstance(error, ValueError) and "raw mode" not in str(error):
            raise
    return _decoded(page)


def _suits_pillow(page: Any) -> bool:
    if isinstance(page.bitspersample, tuple):
        return True
    has_bands = len(page.extrasamples) > 1 or page.extrasamples == (0,)
    is_plain = not page.is_subifd and page.compression in _PILLOWS_COMPRESSIONS and not has_bands
    return (
        is_plain and page.sampleformat != _SIGNED and (page.bitspersample <= 8 or page.photometric == _CMYK)
    )


def _decoded(page: Any) -> Photo:
    import tifffile

    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        raise InputError(
            f"its compression, {getattr(page.compression, 'name', page.compression)}, is not read"
        )
    samples, bands = _samples(page), None
    has_alpha = bool(page.extrasamples and page.extrasamples[0])
    if page.photometric != _CMYK and (count := len(page.extrasamples) - has_alpha):
        samples, bands = samples[..., :-count], samples[..., -count:]
    metadata = Metadata(int(page.tags.valueof(ORIENTATION, 1)), page.tags.valueof(PROFILE))
    if page.photometric == _CMYK:
        metadata.unread += ["its CMYK inks", *["its further bands"] * bool(page.extrasamples)]
    photo = Photo.from_channels(samples, metadata=metadata)
    if bands is not None and bands.dtype.itemsize == photo.colour.dtype.itemsize:
        photo.bands = bands.astype(photo.colour.dtype)
    elif bands is not None:
        metadata.unread.append("its further bands")
    _straighten(photo, white_is_zero=page.photometric == 0, premultiplied=page.extrasamples[:1] == (1,))
    return photo


def _full_size_pages(tiff: Any, every: bool) -> list[Any]:
    first = tiff.pages.first
    pages = [first, *(first.pages or ())]
    tiff.filehandle.seek(8)
    is_raw = tiff.filehandle.read(3) == b"CR\x02" or _DNG_VERSION in first.tags
    if is_raw or any(page.photometric in _SENSOR_SAMPLES for page in pages):
        raise InputError("is a camera raw file, which shows only a preview; develop it to TIFF or PNG first")
    full = (
        page for page in itertools.chain(pages, itertools.islice(tiff.pages, 1, None)) if not page.is_reduced
    )
    return list(itertools.islice(full, None if every else 1)) or [first]


def _samples(page: Any) -> Array:
    # The decoder converts these to RGB.
    is_rgb = page.photometric == _YCBCR and page.compression in _JPEG_COMPRESSIONS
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
    return samples


def _straighten(photo: Photo, *, white_is_zero: bool, premultiplied: bool) -> None:
    white = white_of(photo.colour)
    if white_is_zero:
        photo.colour = white - photo.colour
    if premultiplied and photo.alpha is not None:
        straight = photo.colour / np.maximum(photo.alpha / white, 1e-6)
        photo.colour = straight.clip(0, white).astype(photo.colour.dtype)
