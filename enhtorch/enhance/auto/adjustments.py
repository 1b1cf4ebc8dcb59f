"""AutoEnhance's steps of tone and colour, on float images. Each setting is (N,). The methods are ours."""

import torch
from torch import Tensor

from enhtorch.ops import colour
from enhtorch.ops.backend import replaceable
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import filter_2d, gaussian
from enhtorch.ops.resize import resize
from enhtorch.ops.rounding import clip

TOE = 0.004  # This offset keeps the slope of a gamma finite at black.
LEAST_RANGE = 1e-3  # Black and white lie at least this far apart, which keeps the stretch finite.
_SHOULDER = 12  # This power rolls the highlights off, and is high enough to leave the midtones straight.
_MAP_SIDE = 48  # Light and haze vary slowly, so their maps need only this short side.
_MAP_WINDOW = gaussian(19, 3.0, same_size=True)  # A region is a sixteenth of the short side.
LIGHT_EDGE = 0.12  # A smaller step of brightness is texture, and a larger one the edge of a shadow.
_SHADOWS_END = 0.6  # Above this lie skies, which keep their colour.


def _broadcast(values: Tensor) -> Tensor:
    return values.reshape(-1, 1, 1, 1)


@replaceable
def apply_levels(image: Tensor, black: Tensor, gamma: Tensor, gain: Tensor) -> Tensor:
    """Return gain · ((x - black) / (1 - black))^gamma, with a shoulder in place of clipping at white."""
    black, gamma, gain = map(_broadcast, (black, gamma, gain))
    # The toe goes on before the power and comes off after it, so black stays and gamma 1 changes nothing.
    foot, head = TOE**gamma, (1 + TOE) ** gamma
    stretched = clip((image - black) / (1 - black).clamp_min(LEAST_RANGE), 0, 1)
    lifted = ((gamma * (stretched + TOE).log()).exp() - foot) * (gain / (head - foot))
    # Below 0.1 the shoulder changes nothing, and the power would be denormal, which is slow on a CPU.
    power = (lifted.clamp_min(0.1) ** 3).square().square()
    excess = 1 - gain.clamp_min(1) ** -_SHOULDER
    return clip(lifted * (torch.log1p(power * excess) / -_SHOULDER).exp(), 0, 1)


def levels_slope(level: Tensor, black: Tensor, gamma: Tensor, gain: Tensor) -> Tensor:
    """Return about how much `apply_levels` amplifies the noise around each image's `level`."""
    return gain * gamma * (level + 0.01) ** (gamma - 1) / (1 - black)


def white_gains(image: Tensor, strength: Tensor) -> Tensor:
    """Return the (N, C) gains that make the light grey.

    The light's colour is the 4-norm of each channel, which is Finlayson and Trezzi's "shades of grey".
    """
    # Without this, one coloured lamp would decide the result.
    lit = torch.minimum(image, 3 * image.mean((1, 2, 3), keepdim=True))
    light = (lit.square().square().mean((2, 3)) + 1e-12).log() / 4
    shift = (light.mean(1, keepdim=True) - light).clamp(-0.7, 0.7)
    return (strength[:, None] * shift).exp()


def _coarse(planes: Tensor) -> Tensor:
    height, width = int(planes.shape[-2]), int(planes.shape[-1])
    scale = _MAP_SIDE / min(height, width)
    return planes if scale >= 1 else resize(planes, round(height * scale), round(width * scale), "linear")


def guided_maps(guides: Tensor, targets: Tensor, edges: tuple[float, ...]) -> Tensor:
    """Apply He et al.'s guided filter to (N, K, H, W) targets. Return small (N, 2K, h, w) slopes and offsets.

    `slope · guide + offset` is smooth, but for the guide's steps of more than its edge. So it leaves no halo.
    """
    planes = _coarse(torch.stack([guides, targets, guides * guides, guides * targets]))
    mean, wanted, square, product = filter_2d(planes, _MAP_WINDOW)
    least_variance = vector(tuple(edge**2 for edge in edges), guides.device)[:, None, None]
    slope = product.addcmul(mean, wanted, value=-1) / (
        square.addcmul(mean, mean, value=-1).relu() + least_variance
    )
    return filter_2d(
        torch.stack([slope, wanted.addcmul(slope, mean, value=-1)], 2).flatten(1, 2), _MAP_WINDOW
    )


def shadow_share(image: Tensor, light: Tensor) -> Tensor:
    """Return (N, 1, H, W) shares: 1 in the darkest regions and 0 in bright ones.

    `light` is the guided map of the brightness, at the image's size.
    """
    level = light[:, 1:].addcmul(light[:, :1], colour.brightest(image)[:, None])
    depth = (1 - level / _SHADOWS_END).clamp(0, 1)
    return depth * depth


def shadows_of(image: Tensor) -> Tensor:
    value = colour.brightest(image)[:, None]
    light = guided_maps(value, value, (LIGHT_EDGE,))
    return shadow_share(image, resize(light, image.shape[2], image.shape[3], "linear"))


def lighten(image: Tensor, share: Tensor, amount: Tensor) -> Tensor:
    """Multiply the shadows by up to 1 + amount. A lamp among them does not clip."""
    gain = _broadcast(amount) * share
    return image * (1 + gain) / (1 + gain * colour.brightest(image)[:, None])
