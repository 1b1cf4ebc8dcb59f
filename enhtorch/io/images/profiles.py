"""From an embedded colour profile to sRGB."""

import functools
import io

import numpy as np
from PIL import Image, ImageCms

from enhtorch.io.images.photo import Array, white_of

_SPACES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}
# A red, a green and a blue made of these two levels show how wide a space is.
_PROBE = (90, 200)
# In a wide space, one of them lies this many levels beyond the greys of the same levels.
_WIDER_BY = 8


def fits(profile: bytes | None, channels: int) -> bool:
    """Say whether the profile can be used. As in a browser, a damaged or mismatched one is ignored."""
    if not isinstance(profile, bytes) or profile[16:20] != _SPACES[channels]:
        return False
    return _transform(profile, {1: "L", 3: "RGB", 4: "CMYK"}[channels]) is not None


@functools.lru_cache(16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), mode, "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None


def convert_picture(picture: Image.Image, profile: bytes) -> Array:
    transform = _transform(profile, picture.mode)
    assert transform is not None
    return np.asarray(transform.apply(picture))


@functools.lru_cache(16)
def _is_srgb(profile: bytes) -> bool:
    """Say whether a profile is sRGB. It is judged by what it does, since its name may be wrong."""
    steps = np.arange(0, 256, 17, dtype=np.uint8)
    probe = np.stack(np.meshgrid(steps, steps, steps), -1).reshape(-1, len(steps), 3)
    return bool(np.abs(convert_picture(Image.fromarray(probe), profile) - probe.astype(int)).max() <= 1)


@functools.lru_cache(16)
def is_wide(profile: bytes | None) -> bool:
    """Say whether this is an RGB space, such as Display P3, with colours that sRGB would clip."""
    if profile is None or not fits(profile, 3):
        return False
    primaries = np.uint8(_PROBE[0] + np.eye(3)[None] * (_PROBE[1] - _PROBE[0]))
    greys = np.uint8(np.ones((1, 1, 3)) * np.array(_PROBE)[:, None])
    shown, [[low, high]] = (
        convert_picture(Image.fromarray(probe), profile).astype(int) for probe in (primaries, greys)
    )
    is_ordered = (shown[0].argmax(1) == np.arange(3)).all()
    return bool(is_ordered and (shown.min() < low.min() - _WIDER_BY or shown.max() > high.max() + _WIDER_BY))


def to_srgb(colour: Array, profile: bytes | None) -> Array:
    """Convert (H, W, 1 or 3) samples to sRGB, at the same bit depth."""
    channels = colour.shape[2]
    if profile is None or not fits(profile, channels) or (channels == 3 and _is_srgb(profile)):
        return colour
    if colour.dtype == np.uint8:
        picture = Image.fromarray(np.ascontiguousarray(colour if channels == 3 else colour[..., 0]))
        return convert_picture(picture, profile)[..., :channels]
    import imagecodecs

    deep = imagecodecs.cms_transform(
        np.ascontiguousarray(colour if channels == 3 else colour[..., 0]),
        profile,
        imagecodecs.cms_profile("srgb"),
        colorspace="rgb" if channels == 3 else "gray",
        outcolorspace="rgb",
    )
    return deep[..., :channels].clip(0, white_of(colour))
