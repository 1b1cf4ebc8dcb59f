"""Measuring noise and removing it, in brightness and two colour channels. The constants are ours."""

import math

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import Filter, extend, filter_2d
from enhtorch.ops.modes import has_values, without_autocast
from enhtorch.ops.numeric import scaled, smoothstep
from enhtorch.ops.resize import doubled, pool
from enhtorch.ops.rounding import to_clipped_unit
from enhtorch.ops.strips import in_strips

_REACH = 96  # A strip needs this margin, and must start at a multiple of 16.
BLOCK = 8
_NOISE_PIXELS = 2**20  # The noise of a larger image is measured on bands of it.
_BAND = 32  # Such a band has this many rows.
_DENOISED_PIXELS = 2**21  # The denoiser needs a wide margin, so its strips are larger than the others.
LEAST_POWER = (0.03 / 255) ** 2
_WINDOW = Filter((1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9), 2, 2)
_HALVE = Filter((1 / 8, 3 / 8, 3 / 8, 1 / 8), 1, 2, stride=2)
# By octave: the variance that is taken for noise in brightness and in colour, over the measured one.
_THRESHOLDS = ((5.0, 12.0, 12.0), (0.35, 1.5, 1.5), (0.1, 1.0, 1.0), (0.0, 0.3, 0.3))
# An orthonormal transform, so white noise has the same strength in each channel.
_OPPONENTS = ((3**-0.5, 3**-0.5, 3**-0.5), (2**-0.5, 0.0, -(2**-0.5)), (6**-0.5, -2 * 6**-0.5, 6**-0.5))
# Colour may change where brightness does.
SHARED_POWER = ((1.0, 0.0, 0.0), (0.3, 1.0, 1.0), (0.3, 1.0, 1.0))
_DETAIL_SHARE = 0.83  # _WINDOW's high-pass keeps this share of white noise's variance.
# These linear weights fall to 0 near black and white, where clipping hides the noise.
_UNCLIPPED = ((255.0, -25.0), (0.0, 25.0))
# The offsets of the grids of blocks. Their mean hides the blocks' edges.
GRIDS = ((0, 0), (4, 4), (2, 6), (6, 2))
DCT_THRESHOLD = 3.0  # A coefficient is halved where its power is this many times the noise's.
# As a curve's slope rises between these, the noise comes to count as the enhancer's doing.
AMPLIFIED = (1.1, 2)
_VISIBLE = (1.5, 5)  # Noise becomes visible between these levels.
WAVES = [
    [math.cos(math.pi * (x + 0.5) * k / BLOCK) * ((2 if k else 1) / BLOCK) ** 0.5 for x in range(BLOCK)]
    for k in range(BLOCK)
]
# Without the constant wave, so that a block keeps its mean.
_COSINES = tuple(tuple(a * b for a in down for b in across) for down in WAVES for across in WAVES)[1:]


def _mixed(image: Tensor, rows: tuple[tuple[float, float, float], ...]) -> Tensor:
    return image if image.shape[1] == 1 else colour.mixes(image, rows)


def measure_noise(image: Tensor) -> Tensor:
    """Return the noise's deviation, from float images: (N,). It is the finest detail of the calmer blocks."""
    # The transform to opponents keeps the sum of squares, so R, G and B serve.
    detail = (image - filter_2d(image, _WINDOW)).square().mean(1)
    power, level = pool(torch.stack([detail, image.mean(1)]), BLOCK).flatten(2)
    logarithm = scaled(power, 1 / _DETAIL_SHARE, LEAST_POWER).log()
    weights = torch.mul(*scaled(level[..., None], *_UNCLIPPED).clamp(0, 1).unbind(2)).square() + 1e-6
    centre = (weights * logarithm).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    margins = scaled(logarithm, -2.0, 1.4)
    for _ in range(3):  # Texture lies above the noise, so each round gives less weight to what is far above.
        kept = weights * margins.add(centre, alpha=2).sigmoid()
        centre = (kept * logarithm).sum(1, keepdim=True) / kept.sum(1, keepdim=True)
    return (centre[:, 0] / 2).exp()


def noise_of(image: Tensor) -> Tensor:
    """Measure the noise at full size, since reducing an image hides it."""
    if not torch.compiler.is_exporting():  # An exported graph serves every size, so it cannot choose.
        count, step = image.shape[2] // _BAND, math.ceil(image.shape[2] * image.shape[3] / _NOISE_PIXELS)
        if 1 < step < count:
            bands = image[:, :, : count * _BAND].unflatten(2, (count, _BAND))
            image = bands[:, :, step // 2 :: step].flatten(2, 3)
    return measure_noise(to_clipped_unit(image))


def visible_noise(sigma: Tensor, slope: Tensor) -> Tensor:
    """Return the part of the measured noise that would show once a curve of this slope has amplified it."""
    return sigma * smoothstep(255 * sigma * slope, *_VISIBLE)


def amplified_noise(sigma: Tensor, slope: Tensor) -> Tensor:
    """Return the part of the `visible_noise` that such a curve is to blame for."""
    return smoothstep(slope, *AMPLIFIED) * visible_noise(sigma, slope)


def denoised(image: Tensor, sigma: Tensor, *, refine: bool = True) -> Tensor:
    """Do as `remove_noise` does, for uint8 or float images of any size, in strips."""
    if sigma.is_cpu and has_values(sigma) and not sigma.any():
        return to_clipped_unit(image)

    def clean(rows: slice) -> Tensor:
        top = max(0, rows.start - _REACH)
        strip = remove_noise(to_clipped_unit(image[:, :, top : rows.stop + _REACH]), sigma, refine=refine)
        return strip[:, :, rows.start - top : rows.stop - top]

    return in_strips(image, clean, _DENOISED_PIXELS)


def remove_noise(image: Tensor, sigma: Tensor, *, refine: bool = True) -> Tensor:
    """Denoise float images, given (N,) deviations. With a deviation of 0, an image comes back as it is."""
    planes, variance = _mixed(image, _OPPONENTS), sigma.square().reshape(-1, 1, 1, 1)
    thresholds = vector(_THRESHOLDS, image.device)
    cleaned = _cleaned(planes, (thresholds[:, None, : image.shape[1], None, None] * variance).square())
    if refine:
        cleaned = torch.cat([filter_blocks(planes[:, :1], cleaned[:, :1], variance), cleaned[:, 1:]], 1)
    return _mixed(cleaned, tuple(zip(*_OPPONENTS)))


@replaceable
def filter_blocks(noisy: Tensor, pilot: Tensor, variance: Tensor) -> Tensor:
    """Apply a Wiener filter to the DCT of each block, taking the pilot's power for the signal's.

    It clears the noise along edges, which the pyramid keeps with them. Several grids hide the blocks.
    """
    (height, width), basis = noisy.shape[2:], vector(_COSINES, noisy.device).to(noisy.dtype)
    pair = extend(extend(torch.cat([noisy, pilot], 1), 2, BLOCK, BLOCK), 3, BLOCK, BLOCK)
    noise, result = DCT_THRESHOLD * variance[..., None], noisy
    floor = noise + LEAST_POWER
    for top, left in GRIDS:
        rows, columns = ((length + BLOCK - 1) // BLOCK for length in (top + height, left + width))
        whole = pair.narrow(2, BLOCK - top, rows * BLOCK).narrow(3, BLOCK - left, columns * BLOCK)
        blocks = whole.unflatten(3, (-1, BLOCK)).unflatten(2, (-1, BLOCK)).transpose(3, 4).flatten(4)
        with without_autocast(noisy.device):
            coefficients, signal = (blocks @ basis.T).split(1, 1)
            removed = (coefficients / floor.addcmul(signal, signal)) @ basis
        removed = removed.unflatten(4, (BLOCK, BLOCK)).transpose(3, 4).flatten(4).flatten(2, 3)
        removed = removed[..., top : top + height, left : left + width]
        result = result.addcmul(removed, noise[..., 0], value=-1 / len(GRIDS))
    return result


def _cleaned(planes: Tensor, noises: Tensor) -> Tensor:
    """Keep each octave's detail as far as its local power exceeds the noise's, as a Wiener filter does.

    `noises` has, for this octave and each coarser one, the (N, C, 1, 1) squares of that power.
    """
    if not len(noises):
        return planes
    small = filter_2d(planes, _HALVE)
    detail = planes - doubled(small, planes)
    power = filter_2d(detail.square(), _WINDOW)
    return add_detail(doubled(_cleaned(small, noises[1:]), planes), detail, power, noises[0])


@replaceable
def add_detail(coarse: Tensor, detail: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    """Add as much of an octave's `detail` as its local `power` says is no noise."""
    squared = (_mixed(power, SHARED_POWER) + LEAST_POWER).square()
    return coarse.addcmul(detail, squared / (squared + noise))
