"""Entropy where phase congruency is high: BIQME's feature 1, and RIQMC's selective entropy."""

import torch
from torch import Tensor

from enhtorch.features import log_gabor
from enhtorch.features.base import Feature
from enhtorch.features.log_gabor import ANGLES, EPSILON
from enhtorch.ops.backend import takes_shortcut, vector
from enhtorch.ops.histogram import histogram, level_entropy
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import block_means

_SELECTED_SHARE = 0.4


def phase_congruency(grey: Tensor) -> Tensor:
    """BIQME's equation 1 at six orientations, merged into the maximum moment. (N, H, W) in and out."""
    radial, angular = log_gabor.filter_bank(grey.shape[1], grey.shape[2], grey.device)
    # No filter passes the mean, and without it the transform keeps more digits.
    spectrum = torch.fft.fft2(grey - grey.mean((1, 2), keepdim=True))
    filtered = torch.view_as_real(spectrum)[:, None, None] * (angular[:, None] * radial)[..., None]
    real, imaginary = torch.view_as_real(torch.fft.ifft2(torch.view_as_complex(filtered))).unbind(-1)

    amplitudes = (real * real + imaginary * imaginary).sqrt()  # (N, orientation, scale, H, W)
    total = amplitudes.sum(2)
    spread = (total / (amplitudes.amax(2) + EPSILON) - 1) / (log_gabor.SCALES - 1)
    weight = torch.sigmoid(log_gabor.SPREAD_GAIN * (spread - log_gabor.SPREAD_CUTOFF))
    noise = log_gabor.NOISE_PER_MEDIAN * _median(amplitudes[:, :, 0].flatten(2))[..., None, None]
    return _maximum_moment(weight * (_energy(real, imaginary) - noise).relu() / total.clamp_min(1e-20))


def _energy(real: Tensor, imaginary: Tensor) -> Tensor:
    """Σ A (cos Δθ - |sin Δθ|) over the scales. With S the summed response, the cosines add up to |S|."""
    sum_real, sum_imaginary = real.sum(2), imaginary.sum(2)
    power = sum_real * sum_real + sum_imaginary * sum_imaginary
    deviation = (imaginary * sum_real[:, :, None] - real * sum_imaginary[:, :, None]).abs().sum(2)
    return (power - deviation) / (power.sqrt() + EPSILON)


def _median(values: Tensor) -> Tensor:
    ordered, count = values.sort().values, values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _maximum_moment(congruency: Tensor) -> Tensor:
    """Kovesi's moment, less his constant ε/2, which in float32 would tie pixels that differ."""
    power = congruency * congruency
    doubled = 2 * vector(ANGLES, power.device)[:, None, None]
    along, across = (power * doubled.cos()).sum(1), (power * doubled.sin()).sum(1)
    return (power.sum(1) + (along * along + across * across).sqrt()) / len(ANGLES)


def largest(values: Tensor, count: int) -> Tensor:
    """A mask of each image's `count` largest values. Ties go to the first in column-major order."""
    by_column = values.transpose(1, 2).flatten(1)
    order = by_column.argsort(dim=1, descending=True, stable=True)
    mask = torch.zeros_like(by_column, dtype=torch.bool).scatter(1, order[:, :count], True)
    return mask.unflatten(1, (values.shape[2], values.shape[1])).transpose(1, 2).contiguous()


def _salient(grey: Tensor) -> Tensor:
    count = int(_SELECTED_SHARE * grey.shape[1] * grey.shape[2] + 0.5)
    if takes_shortcut(grey):
        from enhtorch.features.cpu import phase_congruency as cpu

        if cpu.suits(*grey.shape[1:]):
            return cpu.largest(cpu.phase_congruency(grey), count)
    return largest(phase_congruency(grey), count)


# torch.compile makes no code for complex numbers, and would rebuild the filter bank at every call.
# As an operator, the mask stays one node of the graph.
torch.library.define("enhtorch::salient", "(Tensor grey) -> Tensor")
torch.library.impl("enhtorch::salient", "default", _salient)
torch.library.register_fake("enhtorch::salient", lambda grey: grey.new_empty(grey.shape, dtype=torch.bool))


class PhaseCongruencyEntropy(Feature):
    """The entropy of the 40 % of pixels with the highest phase congruency (BIQME, equation 2).

    The gradient holds the choice of pixels fixed, so the filter bank has no backward pass.
    """

    names = ("e_pc",)

    def _measure(self, pixels: Pixels) -> Tensor:
        reduced = block_means(pixels.grey, max(1, (min(pixels.grey.shape[1:]) + 128) // 256))
        select = torch.ops.enhtorch.salient if torch.compiler.is_compiling() else _salient
        return level_entropy(histogram(reduced, select(reduced.detach())))
