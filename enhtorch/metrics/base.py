"""The kinds of metric, by how much of the original they need."""

from typing import ClassVar, Literal

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.pixels import Pixels

# Beside the image: nothing, its true image, the enhancer's input, or the original or its signature.
Needs = Literal["nothing", "truth", "source", "signature"]


class Metric(nn.Module):
    """Maps (N, C, H, W) images, uint8 or float in [0, 1], to (N,) float32 scores.

    Args:
        validate: check that float images lie in [0, 1], which waits for the device.

    Attributes:
        protocol: what a table must say of it, where programs of the same name differ.
        least_pixels: for sizing batches. It needs as much memory for a smaller image as for one of this size.
    """

    higher_is_better: bool = True
    needs: Needs = "truth"
    protocol: str = ""
    least_pixels: int = 0

    def __init__(self, *, validate: bool = True) -> None:
        super().__init__()
        self.validate = validate


class BlindMetric(Metric):
    """Called with the image alone."""

    needs = "nothing"

    def forward(self, image: Tensor) -> Tensor:
        check_images(image, values=self.validate)
        if not image.numel():
            return image.new_zeros(0, dtype=torch.float32)
        return torch.cat([self._score(pixels) + pixels.nan for pixels in map(Pixels, cache_sized(image))])

    def _score(self, image: Pixels) -> Tensor:
        raise NotImplementedError


class FullReferenceMetric(Metric):
    """Called with the image and a reference of the same size: one for each image, or one for all."""

    def forward(self, image: Tensor, reference: Tensor) -> Tensor:
        check_pair(image, reference, "reference", values=self.validate)
        if not image.numel():
            return image.new_zeros(0, dtype=torch.float32)
        parts = zip(cache_sized(image), cache_sized(reference.expand(len(image), -1, -1, -1)))
        pairs = ((Pixels(part), Pixels(original)) for part, original in parts)
        return torch.cat([self._compare(a, b) + a.nan + b.nan for a, b in pairs])

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        raise NotImplementedError


class ReducedReferenceMetric(Metric):
    """Called with the image and either its reference or the reference's `signature`."""

    needs = "signature"
    signature_size: ClassVar[int]

    def signature(self, reference: Tensor) -> Tensor:
        """All that the metric needs of a reference: (N, signature_size)."""
        check_images(reference, "reference", values=self.validate)
        if not reference.numel():
            return reference.new_zeros(0, self.signature_size, dtype=torch.float32)
        return torch.cat([self._describe(p) + p.nan[:, None] for p in map(Pixels, cache_sized(reference))])

    def forward(
        self, image: Tensor, reference: Tensor | None = None, *, signature: Tensor | None = None
    ) -> Tensor:
        if reference is not None and signature is None:
            check_pair(image, reference, "reference", values=False)
            signature = self.signature(reference)
        elif reference is not None or signature is None:
            raise InputError(f"{type(self).__name__} needs either a reference or signature=, and not both")
        check_images(image, values=self.validate)
        expected = (len(image), self.signature_size)
        if not isinstance(signature, Tensor) or signature.shape not in (expected, (1, self.signature_size)):
            found = tuple(signature.shape) if isinstance(signature, Tensor) else type(signature).__name__
            raise InputError(
                f"signature must be a tensor of shape {expected}, from .signature(), not {found}"
            )
        if not image.numel():
            return image.new_zeros(0, dtype=torch.float32)
        parts = cache_sized(image)
        signatures = signature.to(image.device, torch.float32).expand(expected).split(len(parts[0]))
        return torch.cat([self._compare(p, s) + p.nan for p, s in zip(map(Pixels, parts), signatures)])

    def _describe(self, reference: Pixels) -> Tensor:
        raise NotImplementedError

    def _compare(self, image: Pixels, signature: Tensor) -> Tensor:
        raise NotImplementedError
