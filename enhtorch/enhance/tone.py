"""AutoEnhance's steps of tone and colour, on float images. Each setting is (N,). The methods are ours."""

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.filters import filter_2d, gaussian
from enhtorch.ops.histogram import histogram, slice_means
from enhtorch.ops.resize import resize
from enhtorch.ops.rounding import clip

TOE = 0.004  # Keeps the slope of a gamma finite at black.
_SHOULDER = 12
_LIGHT_SIDE, _LIGHT_WINDOW, _LIGHT_EDGE = 48, gaussian(19, 3.0, same_size=True), 0.06
_SHADOWS_END = 0.6


def _broadcast(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


def ramp(values: Tensor, start: float, end: float) -> Tensor:
    """From 0 to 1 with no corner, so that a slow change of the image has no sudden effect."""
    share = ((values - start) / (end - start)).clamp(0, 1)
    return share * share * (3 - 2 * share)


def slices(plane: Tensor, *edges: tuple[float, float]) -> tuple[Tensor, ...]:
    """The means of an (N, H, W) plane between pairs of quantiles."""
    return (slice_means(histogram(255 * plane), edges) / 255).unbind(1)


def apply_levels(image: Tensor, black: Tensor, gamma: Tensor, gain: Tensor) -> Tensor:
    """gain · ((x - black) / (1 - black))^gamma, with a shoulder in place of clipping at white."""
    black, gamma, gain = map(_broadcast, (black, gamma, gain))
    # The toe goes on before the power and comes off after it, so black stays and gamma 1 changes nothing.
    foot, head = TOE**gamma, (1 + TOE) ** gamma
    stretched = clip((image - black) / (1 - black).clamp_min(1e-3), 0, 1)
    lifted = ((gamma * (stretched + TOE).log()).exp() - foot) / (head - foot)
    cubed = lifted * lifted * lifted
    excess = (gain**_SHOULDER - 1).clamp_min(0)
    return clip(gain * lifted * (torch.log1p(cubed.square().square() * excess) / -_SHOULDER).exp(), 0, 1)


def white_gains(image: Tensor, strength: Tensor) -> Tensor:
    """(N, C) gains that make the light grey. Its colour is the 4-norm of each channel: Finlayson and
    Trezzi's shades of grey."""
    lit = torch.minimum(image, 3 * image.mean((1, 2, 3), keepdim=True))  # Or one coloured lamp would decide.
    light = (lit.square().square().mean((2, 3)) + 1e-12).log() / 4
    shift = (light.mean(1, keepdim=True) - light).clamp(-0.7, 0.7)
    return (strength[:, None] * shift).exp()


def light_map(image: Tensor) -> Tensor:
    """The slope and offset, at a small size, of He et al.'s guided filter of the brightness: (N, 2, h, w)."""
    height, width = int(image.shape[2]), int(image.shape[3])
    value, scale = colour.brightest(image), min(1.0, _LIGHT_SIDE / min(height, width))
    size = max(1, round(height * scale)), max(1, round(width * scale))
    mean, square = filter_2d(resize(torch.stack([value, value * value]), *size, "linear"), _LIGHT_WINDOW)
    variance = (square - mean * mean).clamp_min(0)
    slope = variance / (variance + _LIGHT_EDGE**2 * 4)
    return filter_2d(torch.stack([slope, (1 - slope) * mean], 1), _LIGHT_WINDOW)


def shadow_share(image: Tensor, light: Tensor) -> Tensor:
    """1 in the darkest regions and 0 in bright ones, with `light` at the image's size: (N, 1, H, W)."""
    level = light[:, :1] * colour.brightest(image)[:, None] + light[:, 1:]
    depth = (1 - level / _SHADOWS_END).clamp(0, 1)
    return depth * depth


def shadows_of(image: Tensor) -> Tensor:
    return shadow_share(image, resize(light_map(image), image.shape[2], image.shape[3], "linear"))


def lighten(image: Tensor, share: Tensor, amount: Tensor) -> Tensor:
    """Multiply the shadows by up to 1 + amount. A lamp among them does not clip."""
    gain = _broadcast(amount) * share
    return image * (1 + gain) / (1 + gain * colour.brightest(image)[:, None])
