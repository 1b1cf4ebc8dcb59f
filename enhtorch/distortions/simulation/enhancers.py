"""What enhancers do, and do wrong."""

import kornia
import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.distortions.damage import blurred, equalised, luma, mean, saturated, with_luma
from enhtorch.distortions.simulation.draws import Draws


def amplify(images: Tensor, draws: Draws) -> Tensor:
    """Apply a gamma and a gain, to an ordinary brightness."""
    lifted = images ** draws.uniform(0.5, 1.1).clamp_max(1)
    return lifted * draws.uniform(0.25, 0.55) / mean(lifted).clamp_min(1e-3)


def equalise_value(images: Tensor, draws: Draws) -> Tensor:
    value = images.amax(1, keepdim=True)
    return images * equalised(value) ** draws.uniform(0.9, 1.3) / value.clamp_min(1e-3)


def denoise(images: Tensor, draws: Draws) -> Tensor:
    """Apply a guided filter, which leaves blotches of the noise and flattens texture."""
    smoothing = draws.ratio(0.02, 0.15).square()
    return kornia.filters.guided_blur(luma(images), images, 5, smoothing, "replicate")


def local_tone(images: Tensor, draws: Draws) -> Tensor:
    """Map tones as Retinex does: compress the blurred logarithm, and strengthen the detail."""
    grey = luma(images)
    logarithm = (grey + 0.04).log()
    base = blurred(logarithm, draws.ratio(4, 60) * draws.pixel)
    mapped = (base * draws.uniform(0.05, 0.8) + (logarithm - base) * draws.ratio(0.9, 2)).exp()
    draws.note("local")
    return with_luma(images, mapped * draws.uniform(0.42, 0.62) / mean(mapped) - 0.04, draws.uniform(-0.2, 1))


def clahe(images: Tensor, draws: Draws) -> Tensor:
    settings = zip(luma(images).clamp(0, 1), draws.ratio(1.5, 12).flatten(), draws.uniform(2, 9).flatten())
    mapped = [
        kornia.enhance.equalize_clahe(grey, float(limit), (int(tiles),) * 2)
        for grey, limit, tiles in settings
    ]
    draws.note("local")
    return with_luma(images, torch.stack(mapped), draws.uniform(0, 1))


def fuse(images: Tensor, draws: Draws) -> Tensor:
    """Fuse exposures at one scale. Weights that change too quickly leave seams and reversed edges."""
    stops = draws.ratio(1.8, 4.5)
    shots = [(images * stops**step).clamp(0, 1) for step in (-1, 0, 1)]
    greys = torch.cat([luma(shot) for shot in shots], 1)
    energy = (greys - F.avg_pool2d(F.pad(greys, (1, 1, 1, 1), "replicate"), 3, 1)).square()
    merit = torch.where(draws.chance(0.5), (-((greys - 0.5) / 0.2).square()).exp(), energy) + 1e-7
    merit = blurred(merit, draws.ratio(0.6, 4) * draws.pixel) ** draws.ratio(1, 4)
    weights = blurred(merit / merit.sum(1, keepdim=True).clamp_min(1e-30), draws.ratio(0.5, 25) * draws.pixel)
    draws.note("local")
    return torch.stack([shot * weight for shot, weight in zip(shots, weights.split(1, 1))]).sum(0)


def speckles(images: Tensor, draws: Draws) -> Tensor:
    """Simulate what an optimiser makes of a bare score: dither, tinted blotches, and dark spots."""
    field = saturated(draws.noise(3), draws.uniform(0.1, 0.8))
    dither = field - blurred(field, draws.uniform(0.6, 1.2))
    patches = (3 * draws.clouds(12) + draws.uniform(-1, 3)).sigmoid()
    spots = blurred(draws.noise(1), draws.uniform(1, 2))
    spots = (spots / spots.std((1, 2, 3), keepdim=True) - draws.uniform(1.8, 3.5)).clamp_min(0)
    draws.note("noise")
    dithered = images + patches * dither / dither.std((1, 2, 3), keepdim=True) * draws.ratio(0.04, 0.25)
    return (dithered + draws.uniform(0, 0.04) * draws.clouds(16, 3)) * (1 - 2 * spots).clamp_min(0.1)


def dehaze(images: Tensor, draws: Draws) -> Tensor:
    """Dehaze by the dark channel prior, with a rough transmission. It leaves halos, darkens and saturates."""
    darkest = images.amin(1, keepdim=True)
    air = F.adaptive_avg_pool2d(darkest, 12).amax((2, 3), keepdim=True).clamp_min(0.5)
    patches = -F.max_pool2d(F.max_pool2d(-darkest, 4), 3, 1, 1)
    veil = F.interpolate(blurred(patches, draws.ratio(0.4, 5)), draws.size, mode="bilinear")
    transmission = (1 - draws.uniform(0.7, 1.05) * veil / air).clamp_min(draws.uniform(0.1, 0.3))
    draws.known.pop("veil", None)
    draws.note("local")
    draws.note("saturation", 3.0)
    return air + (images - air) / transmission


def restore_water(images: Tensor, draws: Draws) -> Tensor:
    """Stretch each channel part of the way to the full range. Too much of that turns the water red."""
    means, deviations = images.mean((2, 3), keepdim=True), images.std((2, 3), keepdim=True)
    restored = draws.uniform(0.4, 0.55) + (images - means) / (deviations + 0.01) * draws.uniform(0.14, 0.3)
    share = draws.uniform(0.4, 1.1)
    draws.known["veil"] = draws.known["veil"] * (1 - share.flatten()).clamp_min(0)
    return saturated(torch.lerp(images, restored, share), draws.ratio(0.8, 1.6))
