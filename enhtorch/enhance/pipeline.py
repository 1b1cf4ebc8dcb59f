"""AutoEnhance's stages after denoising, in their order. Each setting is (N,)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.enhance import curves, haze, tone
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.rice import matching_curve
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import filter_along, gaussian
from enhtorch.ops.histogram import LEVELS, levels
from enhtorch.ops.resize import resize

Settings = dict[str, Tensor]
CURVE_AT_REST = {"agcwd_strength": 0.0, "lambda_b": 0.5, "lambda_e": 0.0, "lambda_s": 0.0}
CHANNELS = ("red", "green", "blue")
# A dark photo's histogram has gaps, and a curve that followed them would show them as bands.
_HISTOGRAM_BLUR = gaussian(37, 6.0, same_size=True)
_S_CURVE = 1.6  # The steepness of RICE's one S-shaped curve. The paper's choice among seven would jump.


class Maps(NamedTuple):
    """How the veil and the light vary over an image, as `tone.guided_map`s, and the colour of the air."""

    veil: Tensor
    light: Tensor
    air: Tensor

    def changed(self, change: Callable[[Tensor], Tensor]) -> "Maps":
        return Maps(change(self.veil), change(self.light), self.air)

    def at_size_of(self, image: Tensor) -> "Maps":
        return self.changed(lambda small: resize(small, image.shape[2], image.shape[3], "linear"))


def refilled(image: Tensor, refills: Tensor) -> Tensor:
    """Green stands in for what water has absorbed, the more where a channel has the least."""
    return (
        image if image.shape[1] == 1 else image.addcmul(refills[..., None, None] * image[:, 1:2], 1 - image)
    )


def balanced(image: Tensor, settings: Settings) -> Tensor:
    """Each channel's own refill, black point and gain. Below the level `colourless`, colour fades."""
    refills, blacks, gains = (
        torch.stack([settings[f"{channel}_{what}"] for channel in CHANNELS[: image.shape[1]]], 1)
        for what in ("refill", "black", "gain")
    )
    grey = image.mean(1, keepdim=True)
    power = colour.brightest(image)[:, None].square() + 1e-8
    image = torch.lerp(grey, image, power / (power + settings["colourless"].square().reshape(-1, 1, 1, 1)))
    return (refilled(image, refills) - blacks[..., None, None]) * gains[..., None, None]


def levelled(image: Tensor, settings: Settings) -> Tensor:
    return tone.apply_levels(
        balanced(image, settings), settings["black"], settings["gamma"], settings["gain"]
    )


def maps_of(levelled: Tensor) -> Maps:
    veil, air = haze.veil_map(levelled)
    return Maps(veil, tone.light_map(levelled), air)


def toned_locally(levelled: Tensor, settings: Settings, maps: Maps) -> Tensor:
    """With `maps` at the image's size."""
    clear = haze.unveil(levelled, maps.veil, maps.air, settings["veil"])
    return tone.lighten(clear, tone.shadow_share(levelled, maps.light), settings["shadows"])


def curve_for(image: Tensor, settings: Settings) -> Tensor:
    """AGCWD and then RICE, as one (N, 256) curve."""
    strength, lambda_b, lambda_e, lambda_s = (
        settings[name][:, None] for name in ("agcwd_strength", "lambda_b", "lambda_e", "lambda_s")
    )
    shares = filter_along(curves.value_histogram(image), -1, _HISTOGRAM_BLUR) + 1e-4
    identity = levels(image.device)
    first = torch.lerp(identity, agcwd_curve(shares, lambda_b), strength)
    shares = filter_along(curves.push_forward(shares, first), -1, _HISTOGRAM_BLUR) + 1e-3
    s_curve = transfer.s_curve(identity, vector(_S_CURVE, image.device)).expand_as(shares)
    target = shares + lambda_e / LEVELS + lambda_s * curves.push_forward(shares, s_curve)
    return curves.look_up(matching_curve(shares, target), first)
