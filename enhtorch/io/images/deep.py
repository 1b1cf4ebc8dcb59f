"""Decoding more than 8 bits a channel, which Pillow cuts short."""

from typing import IO

import numpy as np
from PIL import Image

from enhtorch.errors import InputError
from enhtorch.io.images.photo import Array


def deep_channels(picture: Image.Image, file: IO[bytes], kind: str) -> Array | None:
    """Return the samples of a 16-bit PNG or PPM file, or None if the file has fewer bits."""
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
            return to_16_bits(np.frombuffer(content, ">u2").reshape(picture.height, -1, 3), options[1])
    return None


def to_16_bits(samples: Array, white: int) -> Array:
    return (samples.clip(0, white) * (65535 / white) + 0.5).astype(np.uint16)
