"""What makes features blind to an image's size, and to gaps in its histogram."""

from torch import Tensor

from enhtorch.features.base import FeatureSet
from enhtorch.features.brightness import BrightnessEntropy, smooth_histogram
from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.ops.histogram import smoothed
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import resize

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
    return Pixels(resize(pixels.rgb.float(), *working_size(height, width), "cubic") / 255)


class AtWorkingSize(FeatureSet):
    """Families that measure a copy of the image whose short side is at most 320 pixels."""

    def _measure(self, pixels: Pixels) -> Tensor:
        return super()._measure(pixels.shared(working_copy))


class SmoothPhaseEntropy(PhaseCongruencyEntropy):
    """BIQME's feature 1 from a smoothed histogram, at half the working size."""

    _side = WORKING_SIDE // 2

    def _histogram(self, pixels: Pixels) -> Tensor:
        return smoothed(super()._histogram(pixels))


class SmoothBrightnessEntropy(BrightnessEntropy):
    """BIQME's features 7 to 12 from a smoothed histogram."""

    def _histogram(self, pixels: Pixels) -> Tensor:
        return pixels.shared(smooth_histogram)
