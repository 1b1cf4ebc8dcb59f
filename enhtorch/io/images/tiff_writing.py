"""TIFF at any depth, with pages, further bands and every tag. tifffile cannot write EXIF's directories."""

import itertools
from typing import Any

import numpy as np

from enhtorch.io.images import profiles
from enhtorch.io.images.metadata.exif import (
    ASCII,
    BYTE,
    LONG,
    RATIONAL,
    SHORT,
    UNDEFINED,
    Directory,
    Exif,
    Value,
    Writer,
)
from enhtorch.io.images.metadata.record import IPTC, PHOTOSHOP, PROFILE, XMP, Metadata, png_text
from enhtorch.io.images.photo import Array, Photo

_RESOLUTION = 282
_TEXT_TAGS = {
    b"Description": 270,
    b"Comment": 270,
    b"Author": 315,
    b"Copyright": 33432,
    b"Software": 305,
    b"Title": 269,
}
_NONE = 1  # This and the next two are TIFF's codes for kinds of compression.
_DEFLATE = 8
_PACK_BITS = 32773
# These compressions lose nothing. Each code has the name of its encoder in imagecodecs.
_ENCODERS = {
    5: "lzw_encode",
    _DEFLATE: "zlib_encode",
    _PACK_BITS: "packbits_encode",
    32946: "zlib_encode",
    34925: "lzma_encode",
    50000: "zstd_encode",
}
_UNSPECIFIED = 0  # TIFF's code for an extra sample of unknown meaning.
_ALPHA = 2  # Its code for alpha that is not premultiplied.


def encode_tiff(photo: Photo, lost: list[str]) -> bytes:
    """Write one strip for each page, compressed as it was. The strips touch, as ImageJ expects of a stack."""
    first, pages = photo.metadata.exif or Exif(), (photo, *photo.frames)
    writer = Writer(first)
    lost += ["the timing of its frames"] * bool(photo.frames and photo.animation)
    starts = [writer.add(b"")]
    for page in pages:
        samples = np.concatenate(
            [part for part in (page.colour, page.alpha, page.bands) if part is not None], 2
        )
        writer.content += _strip(samples, first.order, _compression_of(page))
        if _compression_of(page) != page.storage.get("compression", _NONE):
            lost.append("its own compression (it has Deflate, which loses nothing)")
        starts.append(len(writer.content))
    for page, strip in zip(pages, itertools.pairwise(starts)):
        lost += page.metadata.unread
        found = page.metadata.describing(page.colour.shape[1], page.colour.shape[0], "TIFF", lost)
        exif = found.exif or Exif(order=first.order)
        tags = exif.tags | _blocks(found, exif, page.colour.shape[2], lost)
        writer.add_page(tags | _storage(page, exif, *strip))
    return bytes(writer.content)


def _compression_of(page: Photo) -> int:
    own = page.storage.get("compression", _NONE)
    return own if own == _NONE or own in _ENCODERS else _DEFLATE


def _has_predictor(samples: Array, compression: int) -> bool:
    return samples.dtype.kind == "u" and compression not in (_NONE, _PACK_BITS)


def _strip(samples: Array, order: Any, compression: int) -> bytes:
    if _has_predictor(samples, compression):  # Each pixel is stored as its difference from the one before.
        samples = np.diff(samples, axis=1, prepend=samples.dtype.type(0))
    stored = np.ascontiguousarray(samples, samples.dtype.newbyteorder(order))
    if compression == _NONE:
        return stored.tobytes()
    import imagecodecs

    encode = getattr(imagecodecs, _ENCODERS[compression])
    if compression == _PACK_BITS:  # Its runs must not cross from one row to the next.
        return b"".join(encode(row.tobytes()) for row in stored)
    return bytes(encode(stored.tobytes()))


def _storage(page: Photo, exif: Exif, start: int, end: int) -> Directory:
    samples, (height, width, colours) = page.colour, page.colour.shape
    count = sum(part.shape[2] for part in (page.colour, page.alpha, page.bands) if part is not None)
    longs = {256: width, 257: height, 273: start, 278: height, 279: end - start}
    shorts = {
        258: [8 * samples.itemsize] * count,
        259: [compression := _compression_of(page)],
        262: [1 + (colours == 3)],
        277: [count],
        284: [1],
    }
    shorts |= {317: [2]} if _has_predictor(samples, compression) else {}
    shorts[339] = [3 if samples.dtype.kind == "f" else 1] * count
    if count > colours:
        shorts[338] = [
            _UNSPECIFIED if page.alpha is None else _ALPHA,
            *[_UNSPECIFIED] * (count - colours - 1),
        ]
    tags: Directory = {tag: exif.numbers(LONG, value) for tag, value in longs.items()}
    return tags | {tag: exif.numbers(SHORT, *values) for tag, values in shorts.items()}


def _blocks(found: Metadata, exif: Exif, colours: int, lost: list[str]) -> Directory:
    profile = found.profile if profiles.fits(found.profile, colours) else None
    blocks = {XMP: (BYTE, found.xmp), IPTC: (UNDEFINED, found.iptc), PHOTOSHOP: (BYTE, found.resources)}
    tags: Directory = {tag: Value(*block) for tag, block in blocks.items() if block[1]}
    tags |= {PROFILE: Value(UNDEFINED, profile)} if profile else {}
    if found.dpi and _RESOLUTION not in exif.tags:
        across, down = (exif.numbers(RATIONAL, round(1000 * float(dpi)), 1000) for dpi in found.dpi)
        tags |= {_RESOLUTION: across, _RESOLUTION + 1: down, 296: exif.numbers(SHORT, 2)}
    texts = [(content.partition(b"\0")[0], png_text(kind, content)) for kind, content in found.texts]
    for key, text in (*texts, *((b"Comment", comment) for comment in found.comments)):
        if (tag := _TEXT_TAGS.get(key)) is None or tag in tags or tag in exif.tags:
            lost.append(f"the text {key.decode('latin-1')!r}")
        else:
            tags[tag] = Value(ASCII, text + b"\0")
    lost += ["the thumbnail"] * exif.has_thumbnail
    return tags
