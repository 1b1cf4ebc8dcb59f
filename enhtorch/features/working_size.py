"""What makes features blind to an image's size, and to gaps in its histogram."""

from torch import Tensor

from enhtorch.features.base import FeatureSet, View
from enhtorch.features.brightness import BrightnessEntropy, smooth_histogram
from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.ops.histogram import smoothed
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import resized_levels
from enhtorch.ops.rounding import to_bytes

WORKING_SIDE = 320
_GRID = 16  # FFTs are several times slower at lengths with a large prime factor.


def working_size(height: int, width: int) -> tuple[int, int]:
    """Return a short side of 320, and a long one that is a multiple of 16. A smaller image keeps its size."""
    factor = WORKING_SIDE / min(height, width)
    if factor >= 1:
        return height, width
    return _GRID * round(height * factor / _GRID), _GRID * round(width * factor / _GRID)


def working_copy(pixels: Pixels) -> Pixels:
    height, width = pixels.grey.shape[1:]
    if working_size(height, width) == (height, width):
        return pixels
    return Pixels(_at_working_size(pixels.rgb))


def working_bytes(images: Tensor) -> Tensor:
    return (
        images if working_size(*images.shape[2:]) == images.shape[2:] else to_bytes(_at_working_size(images))
    )


def _at_working_size(rgb: Tensor) -> Tensor:
    return resized_levels(rgb, *working_size(rgb.shape[2], rgb.shape[3])) / 255


class AtWorkingSize(FeatureSet):
    """Families that measure a copy of the image whose short side is at most 320 pixels."""

    def _measure(self, pixels: Pixels) -> Tensor:
        return super()._measure(pixels.shared(working_copy))

    def views_of_photo(self) -> tuple[View, ...]:
        return (View("working size", working_bytes, self._measure_images),)


class SmoothPhaseEntropy(PhaseCongruencyEntropy):
    """BIQME's feature 1 from a smoothed histogram, at half the working size."""

    _side = WORKING_SIDE // 2

    def _histogram(self, pixels: Pixels) -> Tensor:
        return smoothed(super()._histogram(pixels))


class SmoothBrightnessEntropy(BrightnessEntropy):
    """BIQME's features 7 to 12 from a smoothed histogram."""

    def _histogram(self, pixels: Pixels) -> Tensor:
        return pixels.shared(smooth_histogram)
