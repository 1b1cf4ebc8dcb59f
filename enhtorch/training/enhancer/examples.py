"""The pairs of before and after from which AutoEnhance's network learns. All constants are ours."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.distortions.damage import luma, mean
from enhtorch.distortions.simulation import capture, grading, graphics
from enhtorch.distortions.simulation.draws import Draws
from enhtorch.distortions.simulation.kinds import EDITS, Step
from enhtorch.enhance import pipeline, rules
from enhtorch.ops import colour
from enhtorch.ops.rounding import to_levels

Pair = tuple[Tensor, Tensor]
_NIGHT_GAMMA = 0.94  # A nearly black photo aims a little brighter, or its result stays dim.
_REGION = 9  # Light is taken to vary over about this many pixels of a view.


class Kind(NamedTuple):
    """One kind of example.

    Attributes:
        pool: the photos that it is made from.
        per_batch: how many of them a batch has by default.
        make: it turns those photos into the images before and after.
    """

    pool: str
    per_batch: int
    make: Callable[[Tensor, Draws], Pair]


def _applied(steps: tuple[Step, ...], images: Tensor, draws: Draws) -> Tensor:
    for step in steps:
        images = step(images, draws).clamp(0, 1)
    return images


def _undone(*steps: Step) -> Callable[[Tensor, Draws], Pair]:
    """The network must undo these steps."""
    return lambda photos, draws: (_applied(steps, photos, draws), photos)


def _kept(*steps: Step) -> Callable[[Tensor, Draws], Pair]:
    """The network must leave the result of these steps alone."""
    return lambda photos, draws: (made := _applied(steps, photos, draws), made)


def _exposure_with_headroom(photos: Tensor, draws: Draws) -> Tensor:
    """Expose wrongly under a long shoulder. A lamp or a sky then stays white in a photo that is too dark."""
    stops = draws.uniform(0.7, 2.4) * torch.where(draws.chance(0.7), -1, 1)
    return grading.exposed(photos, stops, draws.ratio(4, 60))


def _short_exposure(photos: Tensor, draws: Draws) -> Pair:
    """Take the photo in far too little light. The toe of a camera's curve then crushes its shadows."""
    dark = photos ** draws.uniform(1.2, 2.4)
    dark = dark * (draws.ratio(0.015, 0.2) / mean(dark)).clamp_max(0.7)
    dark = grading.cast(dark, draws, most=0.12) + draws.ratio(0.2, 2.5) / 255 * draws.noise(3)
    return dark, photos**_NIGHT_GAMMA


def _even_veil(photos: Tensor, draws: Draws) -> Tensor:
    return torch.lerp(draws.uniform(0.4, 1), photos, draws.uniform(0.35, 0.9))


def _backlit(photos: Tensor, draws: Draws) -> Pair:
    """The subject is lifted a good part of the way, as far as a lift can go without looking flat."""
    (lit, is_sky), shade = graphics.under_sky(photos, draws), draws.ratio(0.1, 0.5)
    return torch.where(is_sky, lit, shade * lit), torch.where(is_sky, lit, shade**0.3 * lit)


def _in_shade(photos: Tensor, draws: Draws) -> Pair:
    """Expose for the photo's own brightest regions, so that the rest falls into shade."""
    value = colour.brightest(photos)[:, None]
    regions = torch.lerp(value, F.avg_pool2d(value, _REGION, 1, _REGION // 2, count_include_pad=False), 0.6)
    border = mean(regions) + draws.uniform(0.1, 0.9) * regions.std((2, 3), keepdim=True)
    is_lit, stops = (20 * (regions - border)).sigmoid(), draws.uniform(-5, -2)
    sky = grading.exposed(photos, draws.uniform(-0.2, 1.2), draws.ratio(1, 8))
    before, after = (torch.lerp(photos * 2 ** (share * stops / 2.2), sky, is_lit) for share in (1, 0.2))
    return before, after


def _dim_on_black(photos: Tensor, draws: Draws) -> Pair:
    """A dim subject is brightened, and its black backdrop stays black."""
    ground = draws.uniform(0, 0.012, 3) + draws.uniform(0, 0.005) * draws.noise(3)
    is_subject, gain = graphics.subject_mask(draws), draws.ratio(0.3, 0.9)
    return torch.where(is_subject, gain * photos, ground), torch.where(is_subject, gain**0.3 * photos, ground)


def _under_water(photos: Tensor, draws: Draws) -> Pair:
    """Real underwater photos have no truth, so the rule for that scene is their teacher."""
    green_or_blue = draws.uniform(-1, 1).clamp_min(0)
    photos = torch.lerp(photos, photos[:, [0, 2, 1]], green_or_blue)
    photos = (photos ** draws.ratio(0.8, 1.25) * draws.ratio(0.75, 1.15) * draws.ratio(0.9, 1.1, 3)).clamp(
        0, 1
    )
    return photos, pipeline.levelled(photos, rules.settings_for_scene(photos, "underwater"))


def _given(pairs: Tensor, draws: Draws) -> Pair:
    return pairs[:, :3], pairs[:, 3:]


KINDS = {
    "good": Kind("good", 13, _kept()),
    "night_scene": Kind("night_scenes", 3, _kept()),
    "slide": Kind("good", 2, _kept(graphics.slide)),
    "plain": Kind("good", 2, _kept(graphics.plain)),
    "backdrop": Kind("good", 2, _kept(graphics.backdrop)),
    "night_sky": Kind("good", 1, _kept(graphics.night_sky)),
    "exposure": Kind("middling", 6, _undone(grading.exposure)),
    "headroom": Kind("middling", 8, _undone(_exposure_with_headroom)),
    "unfinished_exposure": Kind("middling", 7, _undone(*EDITS["unfinished_exposure"])),
    "unfinished": Kind("middling", 5, _undone(*EDITS["unfinished"])),
    "short_exposure": Kind("middling", 7, _short_exposure),
    "haze": Kind("middling", 3, _undone(capture.haze)),
    "veil": Kind("middling", 4, _undone(_even_veil)),
    "uneven_light": Kind("middling", 1, _undone(capture.uneven_light)),
    "backlit": Kind("middling", 3, _backlit),
    "shade": Kind("middling", 3, _in_shade),
    "dim_on_black": Kind("middling", 1, _dim_on_black),
    "underwater": Kind("underwater", 5, _under_water),
    "pairs": Kind("pairs", 32, _given),
}
_GREY_SHARE = 0.04  # This share of the examples is turned black-and-white.
_CAPTION_SHARE = 0.2  # This share of the examples gets a caption.
_DARK_CAPTION_SHARE = 0.55  # Dark ones get more, since white letters are easily taken for lamps.
_DARK_MEAN = 0.15  # An example counts as dark below this mean.


def finished(before: Tensor, after: Tensor, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
    """Turn some examples grey, caption some, and round to 8 bits. The third result masks the captions out."""
    is_grey = draws.chance(_GREY_SHARE)
    before, after = (torch.where(is_grey, luma(images), images).clamp(0, 1) for images in (before, after))
    share = torch.where(mean(before) < _DARK_MEAN, _DARK_CAPTION_SHARE, _CAPTION_SHARE)
    before, is_caption = graphics.captioned(before, draws, share)
    return to_levels(before) / 255, after, ~is_caption
