"""Global tone curves."""

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.distortions.damage import equalised, mean
from enhtorch.distortions.simulation.draws import Draws


def shift(images: Tensor, draws: Draws, most: float = 130) -> Tensor:
    return images + draws.uniform(-most, most) / 255


def gamma(images: Tensor, draws: Draws) -> Tensor:
    return images ** draws.ratio(1 / 5, 5)


def arc(images: Tensor, draws: Draws) -> Tensor:
    centre, darkens = 60 - draws.ratio(30, 500), draws.chance(0.5)
    darkened = transfer.arc_darken(255 * torch.where(darkens, images, 1 - images), centre) / 255
    return torch.where(darkens, darkened, 1 - darkened)


def cubic(images: Tensor, draws: Draws) -> Tensor:
    return transfer.cubic(255 * images, draws.uniform(8, 20)) / 255


def logistic(images: Tensor, draws: Draws) -> Tensor:
    return transfer.s_curve(255 * images, draws.uniform(0.6, 2.6)) / 255


def compound(images: Tensor, draws: Draws) -> Tensor:
    return (
        transfer.s_curve((255 * images + draws.uniform(-10, 40)).clamp(0, 255), draws.uniform(0.6, 2)) / 255
    )


def contrast(images: Tensor, draws: Draws, low: float = 0.4, high: float = 1.7) -> Tensor:
    return torch.lerp(mean(images), images, draws.ratio(low, high))


def stretch(images: Tensor, draws: Draws, low: float, high: float) -> Tensor:
    """Apply a change of contrast that also moves the mean toward the middle."""
    return draws.uniform(0.38, 0.6) + (images - mean(images)) * draws.ratio(low, high)


def exposure(images: Tensor, draws: Draws) -> Tensor:
    return draws.ratio(0.2, 1.5) * images ** draws.uniform(0.7, 2.2)


def overexposure(images: Tensor, draws: Draws) -> Tensor:
    return draws.ratio(1.2, 3) * images + draws.uniform(0, 0.35)


def equalise(images: Tensor, draws: Draws) -> Tensor:
    return torch.lerp(images, equalised(images), draws.uniform(0.2, 1))
