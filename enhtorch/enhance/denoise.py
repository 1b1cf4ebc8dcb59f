"""Measuring noise and removing it, in brightness and two colour channels. The constants are ours."""

import math

import torch
from torch import Tensor

from enhtorch.ops.constants import vector
from enhtorch.ops.filters import Filter, extend, filter_2d
from enhtorch.ops.modes import without_autocast
from enhtorch.ops.resize import pool, resize

REACH = 96  # A strip needs this margin, and must start at a multiple of 16.
_BLOCK = 8
_LEAST = (0.03 / 255) ** 2
_WINDOW = Filter((1 / 9, 2 / 9, 3 / 9, 2 / 9, 1 / 9), 2, 2)
_HALVE = Filter((1 / 8, 3 / 8, 3 / 8, 1 / 8), 1, 2, stride=2)
# By octave: the variance that is taken for noise in brightness and in colour, over the measured one.
_THRESHOLDS = ((5.0, 12.0), (0.35, 1.5), (0.1, 1.0), (0.0, 0.3))
_EDGE_SHARE = 0.3  # Colour may change where brightness does.
_GRIDS, _DCT_THRESHOLD = ((0, 0), (4, 4), (2, 6), (6, 2)), 3.0
_WAVES = [
    [math.cos(math.pi * (x + 0.5) * k / _BLOCK) * ((2 if k else 1) / _BLOCK) ** 0.5 for x in range(_BLOCK)]
    for k in range(_BLOCK)
]
# Without the constant wave, so that a block keeps its mean.
_COSINES = tuple(tuple(a * b for a in down for b in across) for down in _WAVES for across in _WAVES)[1:]


def _opponents(image: Tensor) -> Tensor:
    """An orthonormal transform, so white noise has the same strength in each channel."""
    if image.shape[1] == 1:
        return image
    red, green, blue = image.unbind(1)
    return torch.stack(
        [(red + green + blue) / 3**0.5, (red - blue) / 2**0.5, (red - 2 * green + blue) / 6**0.5], 1
    )


def _rgb(planes: Tensor) -> Tensor:
    if planes.shape[1] == 1:
        return planes
    grey, first, second = planes[:, 0] / 3**0.5, planes[:, 1] / 2**0.5, planes[:, 2] / 6**0.5
    return torch.stack([grey + first + second, grey - 2 * second, grey - first + second], 1)


def measure_noise(image: Tensor) -> Tensor:
    """The noise's deviation, from float images: (N,). It is the finest detail of the calmer blocks."""
    planes = _opponents(image)
    power = pool((planes - filter_2d(planes, _WINDOW)).square(), _BLOCK).mean(1).flatten(1) / 0.83 + _LEAST
    level = pool(image.mean(1), _BLOCK).flatten(1)
    # A clipped block shows no noise.
    weights = (level * 255).clamp(0, 1).square() * ((1 - level) * 25).clamp(0, 1).square() + 1e-6
    logarithm = power.log()
    centre = (weights * logarithm).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    for _ in range(3):  # Texture lies above the noise, so each round gives less weight to what is far above.
        kept = weights * (2 * (centre + 0.7 - logarithm)).sigmoid()
        centre = (kept * logarithm).sum(1, keepdim=True) / kept.sum(1, keepdim=True)
    return (centre[:, 0] / 2).exp()


def remove_noise(image: Tensor, sigma: Tensor, *, refine: bool = True) -> Tensor:
    """From float images and (N,) deviations. With a deviation of 0, an image comes back as it is."""
    planes, variance = _opponents(image), sigma.square().reshape(-1, 1, 1, 1)
    cleaned = _cleaned(planes, variance, 0)
    if refine:
        cleaned = torch.cat([_refined(planes[:, :1], cleaned[:, :1], variance), cleaned[:, 1:]], 1)
    return _rgb(cleaned)


def _refined(noisy: Tensor, pilot: Tensor, variance: Tensor) -> Tensor:
    """Wiener's filter on the cosine transforms of blocks, with the pilot's power taken for the signal's.

    It clears the noise along edges, which the pyramid keeps with them. Several grids hide the blocks.
    """
    (height, width), basis = noisy.shape[2:], vector(_COSINES, noisy.device).to(noisy.dtype)
    pair, noise, results = torch.cat([noisy, pilot], 1), _DCT_THRESHOLD * variance[..., None], []
    for top, left in _GRIDS:
        whole = extend(extend(pair, 2, top, -(top + height) % _BLOCK), 3, left, -(left + width) % _BLOCK)
        blocks = whole.unflatten(3, (-1, _BLOCK)).unflatten(2, (-1, _BLOCK)).transpose(3, 4).flatten(4)
        with without_autocast(noisy.device):
            own, signal = (blocks @ basis.T).split(1, 1)
            removed = (own * noise / (signal.square() + noise + _LEAST)) @ basis
        removed = removed.unflatten(4, (_BLOCK, _BLOCK)).transpose(3, 4).flatten(4).flatten(2, 3)
        results.append(removed[..., top : top + height, left : left + width])
    return noisy - torch.stack(results).mean(0)


def _cleaned(planes: Tensor, variance: Tensor, octave: int) -> Tensor:
    """Each octave's detail is kept as far as its local power exceeds the noise's, as in Wiener's filter."""
    if octave == len(_THRESHOLDS):
        return planes
    small = filter_2d(planes, _HALVE)
    coarse = _doubled(_cleaned(small, variance, octave + 1), planes)
    detail = planes - _doubled(small, planes)
    power = filter_2d(detail.square(), _WINDOW)
    of_grey, of_colour = (threshold * variance for threshold in _THRESHOLDS[octave])
    kept = [_share(power[:, :1], of_grey)]
    if planes.shape[1] > 1:
        kept += [_share(power[:, 1:].sum(1, keepdim=True) + _EDGE_SHARE * power[:, :1], of_colour)] * 2
    return coarse + detail * torch.cat(kept, 1)


def _share(power: Tensor, noise: Tensor) -> Tensor:
    return 1 / (1 + (noise / (power + _LEAST)).square())


def _doubled(small: Tensor, like: Tensor) -> Tensor:
    return resize(small, 2 * small.shape[2], 2 * small.shape[3], "linear")[
        ..., : like.shape[2], : like.shape[3]
    ]
