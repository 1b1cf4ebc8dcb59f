"""The pairs of before and after from which AutoEnhance's network learns. All constants are ours."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.distortions.damage import luma, mean
from enhtorch.distortions.simulation import capture, grading, graphics
from enhtorch.distortions.simulation.draws import Draws
from enhtorch.distortions.simulation.kinds import EDITS, Step
from enhtorch.enhance import pipeline, rules
from enhtorch.ops.rounding import to_levels

Pair = tuple[Tensor, Tensor]


class Kind(NamedTuple):
    """One kind of example.

    Attributes:
        pool: the photos that it is made from.
        count: how many of them a batch has by default.
        make: it turns those photos into the images before and after.
    """

    pool: str
    count: int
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


def _short_exposure(photos: Tensor, draws: Draws) -> Tensor:
    """Take the photo in far too little light. The toe of a camera's curve then crushes its shadows."""
    dark = photos ** draws.uniform(1.2, 2.4)
    dark = dark * (draws.ratio(0.015, 0.2) / mean(dark)).clamp_max(0.7)
    return grading.cast(dark, draws, most=0.12) + draws.ratio(0.2, 1.5) / 255 * draws.noise(3)


def _even_veil(photos: Tensor, draws: Draws) -> Tensor:
    return torch.lerp(draws.uniform(0.4, 1), photos, draws.uniform(0.35, 0.9))


def _backlit(photos: Tensor, draws: Draws) -> Pair:
    """The subject is lifted a good part of the way, as far as a lift can go without looking flat."""
    (lit, is_sky), shade = graphics.under_sky(photos, draws), draws.ratio(0.13, 0.5)
    return torch.where(is_sky, lit, shade * lit), torch.where(is_sky, lit, shade**0.3 * lit)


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
    "good": Kind("good", 9, _kept()),
    "night_scene": Kind("night_scenes", 4, _kept()),
    "slide": Kind("good", 2, _kept(graphics.slide)),
    "plain": Kind("good", 2, _kept(graphics.plain)),
    "backdrop": Kind("good", 1, _kept(graphics.backdrop)),
    "night_sky": Kind("good", 1, _kept(graphics.night_sky)),
    "exposure": Kind("middling", 11, _undone(grading.exposure)),
    "unfinished_exposure": Kind("middling", 10, _undone(*EDITS["unfinished_exposure"])),
    "unfinished": Kind("middling", 5, _undone(*EDITS["unfinished"])),
    "short_exposure": Kind("middling", 5, _undone(_short_exposure)),
    "haze": Kind("middling", 3, _undone(capture.haze)),
    "veil": Kind("middling", 3, _undone(_even_veil)),
    "uneven_light": Kind("middling", 1, _undone(capture.uneven_light)),
    "backlit": Kind("middling", 2, _backlit),
    "underwater": Kind("underwater", 5, _under_water),
    "pairs": Kind("pairs", 32, _given),
}
_GREY_SHARE = 0.04  # This share of the examples is turned black-and-white.
_CAPTION_SHARE = 0.12  # This share of the examples gets a caption.


def finished(before: Tensor, after: Tensor, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
    """Turn some examples grey, caption some, and round to 8 bits. The third result masks the captions out."""
    is_grey = draws.chance(_GREY_SHARE)
    before, after = (torch.where(is_grey, luma(images), images).clamp(0, 1) for images in (before, after))
    before, is_caption = graphics.captioned(before, draws, _CAPTION_SHARE)
    return to_levels(before) / 255, after, ~is_caption
