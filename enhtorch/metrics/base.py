"""The kinds of metric, by how much of the original they need."""

from collections.abc import Callable, Collection
from typing import ClassVar, Literal, Self

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.features.base import View
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.pixels import Pixels

# What a metric needs beside the image: its truth, the enhancer's input, or a signature of the original.
Needs = Literal["nothing", "truth", "source", "signature"]
# The groups of a table's columns, in their order. "verdict" is the score that a verdict is based on.
# "map" is no column, but an (N, 1, H, W) picture of where the score comes from.
Group = Literal["scores", "faults", "features", "verdict", "map"]
_PLAIN_GAIN = 0.1  # A score that grows by this share of itself counts as one that gains a logit.


class Metric(nn.Module):
    """The base of all metrics. It maps (N, C, H, W) images, uint8 or float in [0, 1], to (N,) scores.

    A subclass sets `needs` and defines `forward`. The commands then give what `forward` gives.

    Args:
        validate: check that float images lie in [0, 1], which waits for the device.

    Attributes:
        needs: "nothing", or else what the second argument is: "truth", or "source" for the enhancer's input.
        protocol: what a table must say about the metric, where programs of the same name differ.
        least_pixels: a smaller image needs as much memory as one of this size. Batches are sized by it.
        resizes_source: whether it takes a source whose size is not the image's.

    Examples:
        >>> class Brightness(enhtorch.Metric):
        ...     needs = "nothing"
        ...     def forward(self, image):
        ...         return image.float().mean((1, 2, 3))
        >>> enhtorch.score_images(["photo.jpg"], Brightness()).shape
        torch.Size([1])
    """

    higher_is_better: bool = True
    needs: Needs = "truth"
    protocol: str = ""
    least_pixels: int = 0
    ignore_bars: bool = False
    resizes_source: bool = False

    def __init__(self, *, validate: bool = True) -> None:
        super().__init__()
        self.validate = validate

    def title(self) -> str:
        """Return the model's name for messages."""
        return type(self).__name__

    def fingerprint(self) -> str:
        """Return a text that changes with the model, so that a resumed run cannot mix two."""
        return self.title()

    @property
    def sign(self) -> int:
        """Return the factor that makes a higher score the better one: 1 or -1."""
        return 1 if self.higher_is_better else -1

    def scores_as_logits(self, image: Tensor) -> Tensor:
        """Return a blind metric's scores on the scale of a logit: higher is better, and 1 is a plain gain.

        It follows a score near 0 in proportion, and a large one by its logarithm, so that any scale suits.
        """
        return self(image).asinh() * (self.sign / _PLAIN_GAIN)

    def objective(self, start: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function that a tuner climbs from these images. A gain of 1 in it is plain to see."""
        with torch.enable_grad():
            scores = self(start.detach().requires_grad_())
        if not scores.requires_grad:
            raise InputError(f"{self.title()} has no gradient, so nothing can be tuned by it")
        unit = self.sign * _PLAIN_GAIN * scores.detach().abs().clamp_min(1e-3)
        return lambda image: self(image) / unit

    def ignoring_bars(self, ignore: bool) -> Self:
        """Return the metric with that setting. The papers' metrics always judge the whole frame."""
        return self

    def column_names(self, label: str) -> dict[Group, tuple[str, ...]]:
        """Return the columns that the metric can give, by group. Its score's column is called `label`."""
        return {"scores": (label,)}

    def column_values(
        self, groups: Collection[Group], image: Tensor, reference: Tensor | None, source: Tensor | None
    ) -> dict[Group, Tensor]:
        """Compute at least these groups, each as (N, columns). `reference` stands in for a missing source."""
        other = source if self.needs == "source" and source is not None else reference
        return {"scores": (self(image) if self.needs == "nothing" else self(image, other))[:, None]}

    def views_of_photo(self) -> tuple[View, ...]:
        """Return the views, or small copies of a photo, that it reads. It has none if it reads the photo.

        A metric with views also has a `short_side`, and `columns_of_features` in place of `column_values`.
        """
        return ()


class BlindMetric(Metric):
    """A metric that is called with the image alone."""

    needs = "nothing"

    def forward(self, image: Tensor) -> Tensor:
        check_images(image, values=self.validate)
        if not image.numel():
            return image.new_zeros(0, dtype=torch.float32)
        return torch.cat([self._score(pixels) + pixels.nan for pixels in map(Pixels, cache_sized(image))])

    def _score(self, image: Pixels) -> Tensor:
        raise NotImplementedError


class FullReferenceMetric(Metric):
    """A metric that also takes a reference of the same size: one for each image, or one for all."""

    def forward(self, image: Tensor, reference: Tensor) -> Tensor:
        check_pair(image, reference, "reference", values=self.validate)
        if not image.numel():
            return image.new_zeros(0, dtype=torch.float32)
        parts = zip(cache_sized(image), cache_sized(reference.expand(len(image), -1, -1, -1)))
        pairs = ((Pixels(part), Pixels(original)) for part, original in parts)
        return torch.cat([self.compare_pixels(*pair) for pair in pairs])

    def compare_pixels(self, image: Pixels, reference: Pixels) -> Tensor:
        """Score images that are checked and rounded already."""
        return self._compare(image, reference) + image.nan + reference.nan

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        raise NotImplementedError


class ReducedReferenceMetric(Metric):
    """A metric that also takes either the reference or the reference's `signature`."""

    needs = "signature"
    signature_size: ClassVar[int]

    def signature(self, reference: Tensor) -> Tensor:
        """Return all that the metric needs of a reference: (N, signature_size)."""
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

    def column_values(
        self, groups: Collection[Group], image: Tensor, reference: Tensor | None, source: Tensor | None
    ) -> dict[Group, Tensor]:
        if reference is not None and reference.ndim == 2:
            return {"scores": self(image, signature=reference)[:, None]}
        return super().column_values(groups, image, reference, source)

    def _describe(self, reference: Pixels) -> Tensor:
        raise NotImplementedError

    def _compare(self, image: Pixels, signature: Tensor) -> Tensor:
        raise NotImplementedError
