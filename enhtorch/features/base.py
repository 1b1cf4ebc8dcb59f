"""What all feature families share."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images
from enhtorch.ops.numeric import joined
from enhtorch.ops.pixels import Pixels


class View(NamedTuple):
    """Something small that is made of a photo, and from which some features follow.

    Attributes:
        name: views of one name are the same, whichever family asks for them.
        make: it takes (N, 3, H, W) bytes on the CPU, in any layout.
        measure: it takes a batch of what `make` gave, on any device, and gives the (N, K) features.
    """

    name: str
    make: Callable[[Tensor], Tensor]
    measure: Callable[[Tensor], Tensor]


class Feature(nn.Module):
    """The base of all families: it maps (N, C, H, W) images to (N, len(names)) float32 values.

    Args:
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> enhtorch.features.Colourfulness().names
        ('saturation', 'colourfulness')
    """

    names: tuple[str, ...]

    def __init__(self, *, validate: bool = True) -> None:
        super().__init__()
        self.validate = validate

    def forward(self, image: Tensor) -> Tensor:
        check_images(image, values=self.validate)
        if not image.numel():
            return image.new_zeros(0, len(self.names), dtype=torch.float32)
        return self._measure_images(image)

    def _measure_images(self, image: Tensor) -> Tensor:
        return measure_in_parts(image, self)

    def measure_pixels(self, pixels: Pixels) -> Tensor:
        """Measure images that are checked and rounded already."""
        return self._measure(pixels)

    def load_on(self, device: torch.device) -> None:
        """Load any pretrained network of the family now, and not in its first forward pass."""

    def views_of_photo(self) -> tuple[View, ...]:
        """Return the small copies of a photo that the features read, or none if they need the photo."""
        return ()

    def _measure(self, pixels: Pixels) -> Tensor:
        raise NotImplementedError


def measure_in_parts(image: Tensor, features: Feature) -> Tensor:
    parts = (Pixels(part) for part in cache_sized(image))
    return joined([features.measure_pixels(pixels) + pixels.nan[:, None] for pixels in parts])


class FeatureSet(Feature):
    """Several families side by side: (N, C, H, W) to (N, len(names)). They share one rounding of the image.

    Examples:
        >>> from enhtorch.features import DarkChannel, FeatureSet, WaveletEnergy
        >>> FeatureSet([WaveletEnergy(), DarkChannel()]).names
        ('le2', 'le3', 'dark')
    """

    def __init__(self, families: Iterable[Feature], *, validate: bool = True) -> None:
        super().__init__(validate=validate)
        self.families = tuple(families)
        self.names = tuple(name for family in self.families for name in family.names)

    def _measure(self, pixels: Pixels) -> Tensor:
        return torch.cat([family.measure_pixels(pixels) for family in self.families], 1)

    def load_on(self, device: torch.device) -> None:
        for family in self.families:
            family.load_on(device)

    def views_of_photo(self) -> tuple[View, ...]:
        each = [family.views_of_photo() for family in self.families]
        return tuple(view for views in each for view in views) if all(each) else ()
