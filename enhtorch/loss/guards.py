"""How far a network's output has strayed. Images are float32, and results are (N,).

For colour and structure, both images are first clipped to [0, 1].
"""

from torch import Tensor

from enhtorch.ops.backend import replaceable
from enhtorch.ops.filters import Filter, local_moments
from enhtorch.ops.resize import pool
from enhtorch.ops.rounding import clip

BLACK_OFFSET = 0.01  # This offset gives black the direction of grey, so that its cosine is defined.
WINDOW_SIDE = 7
_WINDOW = Filter((1 / WINDOW_SIDE,) * WINDOW_SIDE)
FLAT_VARIANCE = 1e-5  # Detail below about one level has no structure to keep.
_BLOCK = 4  # Tone and hue are compared in blocks of this side, in which noise averages out.
_FAINT_CHROMA = 0.5 / 255  # Chroma below this is rounding, and has no hue.


@replaceable
def range_excess(output: Tensor) -> Tensor:
    """Return the mean distance from [0, 1]."""
    return (output - output.detach().clamp(0, 1)).abs().mean((1, 2, 3))


@replaceable
def colour_change(output: Tensor, source: Tensor) -> Tensor:
    """Return 1 less the cosine between the RGB vectors. A change of brightness alone costs nothing."""
    a, b = clip(output, 0, 1) + BLACK_OFFSET, source.clamp(0, 1).add_(BLACK_OFFSET)
    return 1 - ((a * b).sum(1) * ((a * a).sum(1) * (b * b).sum(1)).rsqrt()).mean((1, 2))


@replaceable
def structure_change(output: Tensor, source: Tensor) -> Tensor:
    """Return 1 less the correlation of brightness in 7x7 windows.

    A change of local contrast costs nothing.
    """
    _, _, variance_a, variance_b, covariance = local_moments(
        clip(output, 0, 1).mean(1) - 0.5, source.clamp(0, 1).mean(1) - 0.5, _WINDOW
    )
    scale = ((variance_a + FLAT_VARIANCE) * (variance_b + FLAT_VARIANCE)).rsqrt()
    return 1 - ((covariance + FLAT_VARIANCE) * scale).mean((1, 2))


def darkness(output: Tensor, least_mean: Tensor | float) -> Tensor:
    """Return the logarithm of the gain that would take a darker picture to this mean, and else 0.

    Scores prefer pure black to a noisy night shot, so near black their slope leads the wrong way.
    """
    mean = clip(output, 0, 1).mean((1, 2, 3))
    return ((least_mean + BLACK_OFFSET) / (mean + BLACK_OFFSET)).log().relu()


def hue_change(output: Tensor, source: Tensor) -> Tensor:
    """Return the mean length of the chroma that lies across or against the source's. More of it is free.

    The cost is linear, since a squared one hardly resists a small turn of every hue.
    """
    ours, theirs = (_chroma(images) for images in (clip(output, 0, 1), source.clamp(0, 1)))
    direction = theirs / _length(theirs)
    along = (ours * direction).sum(1, keepdim=True).relu()
    return _length(ours - along * direction).mean((1, 2, 3)) - _FAINT_CHROMA


def _chroma(images: Tensor) -> Tensor:
    blocks = pool(images, _BLOCK)
    return blocks - blocks.mean(1, keepdim=True)


def _length(chroma: Tensor) -> Tensor:
    return (chroma.square().sum(1, keepdim=True) + _FAINT_CHROMA**2).sqrt()


def tone_change(output: Tensor, source: Tensor) -> Tensor:
    """Return the mean squared difference of brightness, in blocks of 4x4 pixels."""
    return pool(output.mean(1) - source.mean(1), _BLOCK).square().mean((1, 2))
