"""The samples that an enhancer works on: a photo's own primaries, with the tone curve of sRGB.

Enhancers judge brightness by sRGB's curve. A photo that is stored with another, such as linear light
or HDR's PQ, is therefore bent to that curve for the work, and the change is bent back.
"""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from enhtorch.io.images import profiles
from enhtorch.io.images.photo import Array, Photo, as_samples, as_tensor, white_of

# A curve is a table over these codes.
_CODES = np.linspace(0, 1, 4096)
# One that stays this close to sRGB's is taken for it.
_SAME_CURVE = 3 / 255
# A gain map was made for the old tones. It stays while 99 % of the samples move by no more than this.
_SAME_TONES = 3 / 255
_LINEAR = 8  # This and the next two are the codes of ITU-T H.273 for transfer functions.
_PQ = 16
_HLG = 18
# ITU-R BT.2408 puts diffuse white at 203 of PQ's 10,000 cd/m², and at this HLG signal.
_PQ_WHITE = 203 / 10_000
_HLG_WHITE = 0.75
# The constants m1, m2, c1, c2 and c3 of SMPTE ST 2084.
_PQ_CONSTANTS = (2610 / 16384, 2523 / 32, 3424 / 4096, 2413 / 128, 2392 / 128)


def png_chunk(photo: Photo, kind: bytes) -> bytes | None:
    found = (part.content for part in photo.metadata.parts if part.format == "PNG")
    return next((content[8:-4] for content in found if content[4:8] == kind), None)


def curve_of(photo: Photo) -> Array | None:
    """Return the sRGB level of each code's grey, or None if the two are the same. PNG's precedence holds."""
    curve, profile = _CODES, photo.metadata.profile
    if codes := png_chunk(photo, b"cICP"):
        curve = _by_code(int.from_bytes(codes[1:2]))
    elif profile is not None and profiles.is_wide(profile):
        ramp = np.repeat((_CODES * 65535).round().astype(np.uint16)[None, :, None], 3, 2)
        curve = profiles.to_srgb(ramp, profile)[0].mean(1) / 65535
    elif (
        not profile
        and not png_chunk(photo, b"sRGB")
        and (gamma := int.from_bytes(png_chunk(photo, b"gAMA") or b""))
    ):
        curve = _CODES ** (100_000 / gamma / 2.2)  # Browsers take sRGB for a gamma of 2.2 here.
    return np.maximum.accumulate(curve) if np.abs(curve - _CODES).max() > _SAME_CURVE else None


def _by_code(transfer: int) -> Array:
    if transfer == _HLG:
        return np.minimum(_CODES / _HLG_WHITE, 1)
    if transfer not in (_LINEAR, _PQ):
        return _CODES
    light = _CODES
    if transfer == _PQ:
        m1, m2, c1, c2, c3 = _PQ_CONSTANTS
        power = _CODES ** (1 / m2)
        light = np.minimum((np.maximum(power - c1, 0) / (c2 - c3 * power)) ** (1 / m1) / _PQ_WHITE, 1)
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def working_image(photo: Photo) -> Tensor:
    """Return (C, H, W) floats in [0, 1]."""
    image = as_tensor(photo.colour)
    return image if photo.curve is None else _through(image, _CODES, photo.curve)


def with_working_image(photo: Photo, image: Tensor) -> Photo:
    """Return the photo with this result. HDR's highlights keep what they had above diffuse white."""
    if photo.curve is not None:
        levels, firsts = np.unique(photo.curve.round(7), return_index=True)
        old, new = (_through(one, levels, _CODES[firsts]) for one in (working_image(photo), image))
        image = as_tensor(photo.colour) + (new - old)
    return with_colour(photo, as_samples(image, photo.colour))


def with_colour(photo: Photo, colour: Array) -> Photo:
    """Return the photo with new samples, and without the parts that are not true of them."""
    metadata = photo.metadata
    if colour.shape[:2] != photo.colour.shape[:2]:
        metadata = metadata.drop_parts("layout", "tones")
    elif any(part.holds_while == "tones" for part in metadata.parts):
        change = np.abs(colour[::4, ::4].astype(np.float32) - photo.colour[::4, ::4]) / white_of(colour)
        metadata = metadata.drop_parts("tones") if np.quantile(change, 0.99) > _SAME_TONES else metadata
    return dataclasses.replace(photo, colour=colour, metadata=metadata)


def _through(image: Tensor, inputs: Array, outputs: Array) -> Tensor:
    planes = image.detach().float().cpu().numpy()
    return torch.from_numpy(
        np.stack([np.interp(plane, inputs, outputs).astype(np.float32) for plane in planes])
    )
