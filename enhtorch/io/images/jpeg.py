"""JPEG files that Pillow refuses although they hold every pixel, or reads too slowly, and their quality."""

import io
import struct
from collections.abc import Callable
from typing import IO, Any

import numpy as np
from PIL import Image, JpegImagePlugin

from enhtorch.errors import InputError
from enhtorch.io.images.deep import to_16_bits
from enhtorch.io.images.metadata.layouts.stock import take_stock
from enhtorch.io.images.metadata.record import Metadata
from enhtorch.io.images.photo import Array, Photo

_END = b"\xff\xd9"
_LARGE = 2**19  # With fewer pixels, the gain is not worth the import of a second decoder.
_STANDARD_STEPS = 3688  # The sum of the standard's table of steps for brightness, which is quality 50.
_LEAST_QUALITY = 70  # A second encoding below this would add blocks of its own.
_FRAME_MARKERS = set(range(0xC0, 0xD0)) - {0xC4, 0xC8, 0xCC}


def deep_jpeg(file: IO[bytes], check_size: Callable[[int, int], None]) -> Photo | None:
    """Return a JPEG with more than 8 bits a sample, or else None."""
    file.seek(2)
    while len(segment := file.read(9)) == 9 and segment[0] == 0xFF and segment[1] not in _FRAME_MARKERS:
        file.seek(max(2, int.from_bytes(segment[2:4])) - 7, io.SEEK_CUR)
    if len(segment) < 9 or segment[0] != 0xFF or not 8 < segment[4] <= 16:
        return None
    import imagecodecs

    bits, height, width = struct.unpack(">BHH", segment[4:])
    check_size(width, height)
    place = file.tell() - 5
    file.seek(0)
    content = file.read()
    samples = imagecodecs.jpeg8_decode(completed(content, imagecodecs.jpeg8_decode))
    # Pillow reads the metadata from a copy that claims 8 bits.
    header = Image.open(io.BytesIO(content[:place] + b"\x08" + content[place + 1 :]), formats=["JPEG"])
    metadata = Metadata.of_appearance(header)
    take_stock(header, file, "JPEG", metadata)
    return Photo.from_channels(to_16_bits(samples, 2**bits - 1), metadata=metadata)


def large_jpeg_channels(picture: Image.Image, file: IO[bytes]) -> Array | None:
    """Decode a large, whole JPEG straight into an array. None leaves the file to Pillow.

    Both use libjpeg-turbo and give the same pixels, but Pillow's must then be copied out of its own memory.
    """
    if picture.mode not in ("RGB", "L") or picture.width * picture.height < _LARGE:
        return None
    file.seek(0)
    content = file.read()
    # Unlike Pillow, this decoder fills in the rest of a cut file. Only a file that ends as it must is safe.
    if not content.rstrip(b"\0").endswith(_END):
        return None
    try:
        import imagecodecs

        return imagecodecs.jpeg8_decode(
            content, outcolorspace="RGB" if picture.mode == "RGB" else "GRAYSCALE"
        )
    except (ImportError, RuntimeError):
        return None


def storage_of(picture: Any) -> dict[str, Any]:
    """Return the quality whose standard table is as coarse as the file's own, and the file's subsampling."""
    if not (table := getattr(picture, "quantization", {}).get(0)):
        return {}
    scale = 100 * sum(table) / _STANDARD_STEPS
    quality = round((200 - scale) / 2 if scale <= 100 else 5000 / scale)  # This reverses libjpeg's scaling.
    return {
        "quality": max(_LEAST_QUALITY, quality),
        "subsampling": max(0, JpegImagePlugin.get_sampling(picture)),
    }


def completed(content: bytes, decode: Callable[[bytes], object]) -> bytes:
    """Return the file with its end marker, if that is all that it lacks.

    A decoder fills in what is missing. So the pixels are whole if they do not depend on what follows.
    """
    if content.rfind(_END) > content.rfind(b"\xff\xda"):
        return content
    content = content.removesuffix(b"\xff")
    first, *others = (np.asarray(decode(content + filler * 512 + _END)) for filler in (b"", b"\x55", b"\x9e"))
    if not all(np.array_equal(first, other) for other in others):
        raise InputError("is damaged or cut short (its last pixels are missing)")
    return content + _END
