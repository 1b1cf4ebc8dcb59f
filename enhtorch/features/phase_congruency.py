"""Entropy where phase congruency is high: BIQME's feature 1, and RIQMC's selective entropy."""

import math

import torch
from torch import Tensor

from enhtorch.features import log_gabor
from enhtorch.features.base import Feature
from enhtorch.features.log_gabor import ANGLES, EPSILON
from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import histogram, level_entropy
from enhtorch.ops.numeric import joined
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import block_means

_SELECTED_SHARE = 0.4
_DOUBLED = tuple(tuple(wave(2 * angle) for angle in ANGLES) for wave in (math.cos, math.sin))
_CACHE_VALUES = 2**17  # This many filter responses stay in a CPU's cache.
_DEVICE_VALUES = 2**23  # A GPU needs more at once to keep busy.


@replaceable
def phase_congruency(grey: Tensor) -> Tensor:
    """Return the maximum moment of BIQME's equation 1 over six orientations, for (N, H, W) planes."""
    radial, angular = log_gabor.filter_bank(grey.shape[1], grey.shape[2], grey.device)
    spectrum = spectrum_of(grey)[:, None, None]
    groups = angular.split(orientations_at_once(grey))
    return _maximum_moment(joined([_congruency(spectrum, group[:, None] * radial) for group in groups], 1))


def spectrum_of(grey: Tensor) -> Tensor:
    """Return the Fourier transform, divided by the number of pixels.

    The mean is removed first. No filter passes it, and the transform keeps more digits without it.
    """
    return torch.fft.fft2(grey - grey.mean((1, 2), keepdim=True), norm="forward")


def orientations_at_once(grey: Tensor) -> int:
    """Return six for a small batch, which saves launches, and fewer for a large one, which saves memory."""
    if torch.compiler.is_exporting():  # The batch's size may be left open.
        return 1
    return max(1, (_CACHE_VALUES if grey.is_cpu else _DEVICE_VALUES) // grey.numel())


def _congruency(spectrum: Tensor, filters: Tensor) -> Tensor:
    """Return the (N, orientations, H, W) congruency, from (orientations, scales, H, W) filters."""
    responses = torch.fft.ifft2(spectrum * filters, norm="forward")
    amplitudes = _amplitude(responses)
    total, noise = amplitudes.sum(2), log_gabor.NOISE_PER_MEDIAN * median(amplitudes[:, :, 0].flatten(2))
    largest_amplitude = amplitudes.amax(2).add_(EPSILON)
    offset = vector(-log_gabor.SPREAD_OFFSET, total.device)
    del amplitudes
    weight = torch.addcdiv(offset, total, largest_amplitude, value=log_gabor.SPREAD_SLOPE).sigmoid_()
    return _energy(responses).sub_(noise[..., None, None]).relu_().mul_(weight).div_(total.add_(1e-20))


def _amplitude(responses: Tensor) -> Tensor:
    if not responses.is_cpu:
        return responses.abs()
    return (responses.real.square() + responses.imag.square()).sqrt_()  # A CPU's complex abs is slow.


def _energy(responses: Tensor) -> Tensor:
    """Return Σ A (cos Δθ - |sin Δθ|) over the scales. The cosines add up to |S|, the summed response.

    It overwrites the responses.
    """
    summed = responses.sum(2)
    size = _amplitude(summed)
    sines = responses.mul_(summed.conj()[:, :, None]).imag
    deviation = sines.abs().sum(2) if sines.is_cpu else torch.linalg.vector_norm(sines, 1, dim=2)
    return size.square().sub_(deviation).div_(size.add_(EPSILON))


@replaceable
def median(values: Tensor) -> Tensor:
    """Return the median of non-negative values along the last axis, averaging the middle two if need be."""
    ordered, count = values.sort().values, values.shape[-1]
    return ordered[..., (count - 1) // 2 : count // 2 + 1].mean(-1)


def _maximum_moment(congruency: Tensor) -> Tensor:
    """Return Kovesi's moment, less his constant ε/2, which in float32 would tie pixels that differ."""
    power = congruency * congruency
    along, across = ((power * waves[:, None, None]).sum(1) for waves in vector(_DOUBLED, power.device))
    return (power.sum(1) + torch.hypot(along, across)) / len(ANGLES)


@replaceable
def largest(values: Tensor, count: int) -> Tensor:
    """Return a mask of each image's `count` largest values. Ties go to the first in column-major order."""
    by_column = values.transpose(1, 2).flatten(1)
    order = by_column.argsort(dim=1, descending=True, stable=True)
    mask = torch.zeros_like(by_column, dtype=torch.bool).scatter(1, order[:, :count], 1)
    return mask.unflatten(1, (values.shape[2], values.shape[1])).transpose(1, 2).contiguous()


@replaceable
def salient(grey: Tensor) -> Tensor:
    """Return a mask of the pixels with the highest phase congruency."""
    return largest(phase_congruency(grey), int(_SELECTED_SHARE * grey.shape[1] * grey.shape[2] + 0.5))


class PhaseCongruencyEntropy(Feature):
    """The entropy of the 40 % of pixels with the highest phase congruency: (N, C, H, W) to (N, 1).

    Equations 1 and 2 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).
    The gradient holds the choice of pixels fixed, so the filter bank has no backward pass.

    Examples:
        >>> enhtorch.features.PhaseCongruencyEntropy()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 1])
    """

    names = ("e_pc",)
    _side = 256  # The image is reduced by a whole factor, to about this short side.

    def _measure(self, pixels: Pixels) -> Tensor:
        return level_entropy(self._histogram(pixels))

    def _histogram(self, pixels: Pixels) -> Tensor:
        reduced = block_means(
            pixels.grey, max(1, (min(pixels.grey.shape[1:]) + self._side // 2) // self._side)
        )
        return histogram(reduced, salient(reduced.detach()))
