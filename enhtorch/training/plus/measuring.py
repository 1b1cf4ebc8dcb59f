"""How a sample differs from its source. Labels are made from these numbers."""

import torch
from torch import Tensor

from enhtorch.distortions.simulation.draws import Draws
from enhtorch.features.pyramid import half_rgb, octaves
from enhtorch.metrics.pcqi import CPCQI
from enhtorch.ops.histogram import LEVELS, smoothed
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import pool

KNOWN = ("noise", "local", "cast", "saturation", "blur", "compression", "veil", "garbage")
MEASURES = ("cpcqi", "grain", "colour_grain", "rings", "patches", *KNOWN)


def unexplained_grain(planes: Tensor, source: Tensor) -> Tensor:
    """Return the typical deviation, in levels, left after fitting a line to the source in each 8x8 block."""
    a, b = source - 128, planes - 128
    mean_a, mean_b = pool(a, 8), pool(b, 8)
    variance_a, variance_b = pool(a * a, 8) - mean_a**2, pool(b * b, 8) - mean_b**2
    explained = (pool(a * b, 8) - mean_a * mean_b).square() / (variance_a + 0.1)
    return (variance_b - explained).clamp_min(0).sqrt().flatten(1).mean(1)


def unexplained_light(grey: Tensor, source: Tensor) -> Tensor:
    """Return the (N, 2) levels that no global curve explains, at the scales of halos and patches."""
    index = source.flatten(1).long().expand(len(grey), -1)
    empty = grey.new_zeros(len(grey), LEVELS)
    sums, counts = (
        empty.scatter_add(1, index, values) for values in (grey.flatten(1), torch.ones_like(index).float())
    )
    residual = grey - (smoothed(sums) / smoothed(counts).clamp_min(1e-6)).gather(1, index).view_as(grey)
    powers = [octave.band.square().mean((1, 2)) for octave in octaves(residual, 6)]
    return torch.stack([torch.stack(powers[1:4]).sum(0), torch.stack(powers[4:]).sum(0)], 1).sqrt()


def measure_change(samples: Pixels, source: Pixels, draws: Draws) -> Tensor:
    """Return the (N, len(MEASURES)) measures, from pixels at the working size."""
    count = len(samples.grey)
    measures = samples.grey.new_zeros(count, 5)
    measures[:, 0] = CPCQI().compare_pixels(samples, source)
    if "noise" in draws.known:
        measures[:, 1] = unexplained_grain(samples.grey, source.grey)
        measures[:, 2] = unexplained_grain(samples.shared(half_rgb), source.shared(half_rgb))
    if "local" in draws.known:
        measures[:, 3:] = unexplained_light(samples.grey, source.grey)
    known = [draws.known.get(name, measures.new_zeros(count)) for name in KNOWN]
    return torch.cat([measures, torch.stack(known, 1)], 1)
