"""AutoEnhance's stages after denoising, in their order. Each setting is (N,)."""

from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.enhance import curves
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.auto import adjustments, haze
from enhtorch.enhance.rice import matching_curve
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import filter_along, gaussian
from enhtorch.ops.histogram import LEVELS, levels
from enhtorch.ops.resize import enlarged_rows

Settings = dict[str, Tensor]
CHANNELS = ("red", "green", "blue")
# Every setting, in the order of a table's columns, with the value at which it changes nothing.
AT_REST = {
    "noise": 0.0,
    **{f"{channel}_gain": 1.0 for channel in CHANNELS},
    **{"black": 0.0, "gamma": 1.0, "gain": 1.0, "shadows": 0.0},
    **{"agcwd_strength": 0.0, "lambda_b": 0.5, "lambda_e": 0.0, "lambda_s": 0.0},
    **{"veil": 0.0, "colourless": 0.0},
    **{f"{channel}_{what}": 0.0 for what in ("black", "refill") for channel in CHANNELS},
}
# A dark photo's histogram has gaps, and a curve that followed them would show them as bands.
_HISTOGRAM_BLUR = gaussian(37, 6.0, same_size=True)
_S_CURVE = 1.6  # RICE uses this one steepness, since the paper's choice among seven would jump.


def at_rest(images: Tensor) -> Settings:
    """Return the settings that leave these images as they are."""
    values = vector(tuple(AT_REST.values()), images.device).expand(images.shape[0], -1)
    return dict(zip(AT_REST, values.unbind(1)))


def as_rows(settings: Settings) -> Tensor:
    """Join each image's settings and its "curve" into one row."""
    return torch.cat([torch.stack([settings[name] for name in AT_REST], 1), settings["curve"]], 1)


def from_rows(rows: Tensor) -> Settings:
    return {**dict(zip(AT_REST, rows[:, : len(AT_REST)].unbind(1))), "curve": rows[:, len(AT_REST) :]}


def by_channel(**settings: Tensor) -> Settings:
    """Name the columns of (N, 3) settings, so that `gain` gives `red_gain`, `green_gain` and `blue_gain`."""
    return {
        f"{channel}_{what}": column
        for what, values in settings.items()
        for channel, column in zip(CHANNELS, values.unbind(1))
    }


class Maps(NamedTuple):
    """How the veil and the light vary over an image, as guided maps, and the colour of the air."""

    veil_and_light: Tensor
    air: Tensor

    def enlarged(self, rows: slice, height: int, width: int) -> "Maps":
        """Return these rows of the maps at an image's size, by bilinear interpolation."""
        return Maps(enlarged_rows(self.veil_and_light, rows, height, width), self.air)


def balanced(image: Tensor, settings: Settings) -> Tensor:
    """Apply each channel's refill, black point and gain. Below the level `colourless`, colour fades."""
    channels = CHANNELS[: image.shape[1]]
    refills, blacks, gains = (
        torch.stack([settings[f"{channel}_{what}"] for channel in channels], 1)[..., None, None]
        for what in ("refill", "black", "gain")
    )
    grey = image.mean(1, keepdim=True)
    power = colour.brightest(image)[:, None].square() + 1e-8
    image = torch.lerp(grey, image, power / (power + settings["colourless"].square().reshape(-1, 1, 1, 1)))
    if image.shape[1] == 3:  # Green stands in for what water has absorbed, most where a channel is lowest.
        image = image.addcmul(refills * image[:, 1:2], 1 - image)
    return (image - blacks) * gains


def levelled(image: Tensor, settings: Settings) -> Tensor:
    return adjustments.apply_levels(
        balanced(image, settings), settings["black"], settings["gamma"], settings["gain"]
    )


def maps_of(levelled: Tensor) -> Maps:
    image = levelled.detach()
    darkest, value = colour.darkest(image)[:, None], colour.brightest(image)[:, None]
    dark = haze.dark_channel(darkest)
    guides, targets = torch.cat([darkest, value], 1), torch.cat([dark, value], 1)
    maps = adjustments.guided_maps(guides, targets, (haze.VEIL_EDGE, adjustments.LIGHT_EDGE))
    return Maps(maps, haze.airlight(image, dark))


def toned_locally(levelled: Tensor, settings: Settings, maps: Maps) -> Tensor:
    """Remove the veil and lift the shadows, with `maps` at the image's size."""
    veil, light = maps.veil_and_light.chunk(2, 1)
    clear = haze.unveil(levelled, veil, maps.air, settings["veil"])
    return adjustments.lighten(clear, adjustments.shadow_share(levelled, light), settings["shadows"])


def curve_for(image: Tensor, settings: Settings) -> Tensor:
    """Return AGCWD followed by RICE, as one (N, 256) curve."""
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


def preview(small: Tensor, settings: Settings) -> tuple[Tensor, Tensor]:
    """Run every stage but the denoiser on small float images. Return the result, and its tone curve."""
    image, (height, width) = levelled(small, settings), small.shape[2:]
    toned = toned_locally(image, settings, maps_of(image).enlarged(slice(0, height), height, width))
    curve = curve_for(toned, settings)
    return curves.map_value(toned, curve), curve
