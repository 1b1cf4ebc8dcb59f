"""A decoded image, with all that is needed to write it back."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.io.images.metadata.record import Metadata
from enhtorch.io.images.orientation import turned_samples

Array = np.ndarray[Any, Any]


@dataclass
class Photo:
    """A decoded image. `colour` is (H, W, 1 or 3) and `alpha` (H, W, 1), as uint8, uint16 or float32.

    Attributes:
        bands: (H, W, any) further samples, such as near infrared.
        frames: the pages or frames after this one.
        animation: Pillow's options for the frames' timing, if they are an animation.
        curve: the sRGB level of each code's grey, where the samples have another tone curve.
        storage: how the file was compressed, as the options of its format's encoder.
    """

    colour: Array
    alpha: Array | None = None
    format: str | None = None
    metadata: Metadata = field(default_factory=Metadata)
    bands: Array | None = None
    frames: list["Photo"] = field(default_factory=list)
    animation: dict[str, Any] = field(default_factory=dict)
    curve: Array | None = None
    storage: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_channels(cls, channels: Array, **fields: Any) -> "Photo":
        """Build a photo from grey, grey and alpha, RGB or RGBA samples, with the channels last."""
        channels = channels[..., None] if channels.ndim == 2 else channels
        if channels.ndim != 3 or not 1 <= channels.shape[2] <= 4:
            raise InputError(f"has shape {channels.shape}; expected (H, W), or (H, W, C) with C from 1 to 4")
        channels = _plain_range(channels)
        if channels.shape[2] in (1, 3):
            return cls(channels, **fields)
        return cls(channels[..., :-1], channels[..., -1:], **fields)

    def at_8_bits(self) -> "Photo":
        colour, alpha = (
            None if plane is None else as_samples(as_tensor(plane), np.empty(0, np.uint8))
            for plane in (self.colour, self.alpha)
        )
        return replace(self, colour=colour, alpha=alpha)  # type: ignore[arg-type]

    def turn(self, orientation: Any) -> None:
        """Apply an EXIF orientation to all samples."""
        self.colour = turned_samples(self.colour, orientation)
        self.alpha = None if self.alpha is None else turned_samples(self.alpha, orientation)
        self.bands = None if self.bands is None else turned_samples(self.bands, orientation)

    def visible(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Return what a person sees, over white: (3, H, W), as uint8 or as floats in [0, 1]."""
        if dtype == torch.uint8 and self._is_opaque_bytes():
            image = torch.from_numpy(self.colour.transpose(2, 0, 1).copy())
        else:
            image = as_tensor(self.colour)
            if self.alpha is not None:
                image = 1 - (1 - image) * as_tensor(self.alpha)
            image = image.mul_(255).add_(0.5).to(dtype) if dtype == torch.uint8 else image.to(dtype)
        return image.expand(3, -1, -1).contiguous()

    def visible_bytes(self) -> Tensor:
        """Do as `visible` does for uint8, but leave the samples in the decoder's layout and memory."""
        if not self._is_opaque_bytes() or not self.colour.flags.writeable:
            return self.visible(torch.uint8)
        # A tensor cannot run backward through memory, as the samples of a turned photo do.
        backward = [axis for axis, stride in enumerate(self.colour.strides) if stride < 0]
        samples = torch.from_numpy(np.flip(self.colour, tuple(backward)))
        return (samples.flip(backward) if backward else samples).permute(2, 0, 1).expand(3, -1, -1)

    def _is_opaque_bytes(self) -> bool:
        return self.colour.dtype == np.uint8 and self.alpha is None


def white_of(samples: Array) -> int:
    return 1 if samples.dtype.kind == "f" else int(np.iinfo(samples.dtype).max)


def as_tensor(samples: Array) -> Tensor:
    """Return (H, W, C) samples as (C, H, W) floats in [0, 1]."""
    return torch.from_numpy(samples.transpose(2, 0, 1).astype(np.float32, order="C")).div_(white_of(samples))


def as_samples(image: Tensor, like: Array) -> Array:
    """Reverse `as_tensor`, at the bit depth of `like`."""
    samples = image.detach().float().clamp(0, 1)
    if like.dtype.kind != "f":
        samples.mul_(white_of(like)).add_(0.5)
    return samples.cpu().permute(1, 2, 0).numpy().astype(like.dtype, order="C")


def _plain_range(samples: Array) -> Array:
    if samples.dtype == bool:
        return samples.astype(np.uint8) * 255
    if samples.dtype.kind == "u" and samples.dtype.itemsize <= 2:
        return samples.astype(samples.dtype.newbyteorder("="), copy=False)
    if samples.dtype.kind != "f":
        raise InputError(
            f"holds {samples.dtype} samples, whose white is not known; use 8 or 16 bits, unsigned"
        )
    if not np.isfinite(samples).all():
        raise InputError("holds floating-point samples that are NaN or infinite")
    low, high = samples.min(), samples.max()
    if low >= -0.01 and high <= 1.01:
        return samples.clip(0, 1).astype(np.float32)
    if low >= 0 and high <= 255 and (samples == samples.round()).all():
        return samples.astype(np.uint8)
    raise InputError(
        f"holds floating-point samples from {low:.4g} to {high:.4g}, so its white is not known; "
        "scale them to 0..1"
    )
