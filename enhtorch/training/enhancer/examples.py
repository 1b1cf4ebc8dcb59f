"""The pairs of before and after from which AutoEnhance's network learns. All constants are ours."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.distortions.damage import luma, mean, saturated
from enhtorch.distortions.simulation import capture, grading, graphics
from enhtorch.distortions.simulation.draws import Draws
from enhtorch.distortions.simulation.kinds import EDITS, Step
from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.sliders import Scene, preset, settings_for
from enhtorch.enhance.auto.view import tones_of
from enhtorch.ops.rounding import to_levels

Pair = tuple[Tensor, Tensor]
_NIGHT_GAMMA = 0.88  # A nearly black photo aims a little brighter, or its result stays dim.


class Kind(NamedTuple):
    """One kind of example.

    Attributes:
        pool: the photos that it is made from.
        per_batch: how many of them a batch has by default.
        make: it turns those photos into the images before and after.
        crop: the least and the greatest share of each side that a view of the photo shows.
    """

    pool: str
    per_batch: int
    make: Callable[[Tensor, Draws], Pair]
    crop: tuple[float, float] = (0.6, 1.0)


def _applied(steps: tuple[Step, ...], images: Tensor, draws: Draws) -> Tensor:
    for step in steps:
        images = step(images, draws).clamp(0, 1)
    return images


def _undone(*steps: Step) -> Callable[[Tensor, Draws], Pair]:
    """Make examples in which the network must undo these steps."""
    return lambda photos, draws: (_applied(steps, photos, draws), photos)


def _kept(*steps: Step) -> Callable[[Tensor, Draws], Pair]:
    """Make examples in which the network must leave the result of these steps alone."""
    return lambda photos, draws: (made := _applied(steps, photos, draws), made)


def _well_exposed(photos: Tensor, draws: Draws) -> Tensor:
    """Bring a crop to a good mean, since a dim crop would teach the network to accept underexposure."""
    found = mean(photos).clamp(0.05, 0.95)
    return photos ** (draws.uniform(0.38, 0.52).log() / found.log()).clamp(0.6, 1.6)


def _lush(photos: Tensor, draws: Draws) -> Tensor:
    """Deepen the green of foliage. It then lacks red as water does, but has no veil to remove."""
    return saturated(photos, draws.ratio(0.9, 1.5))


def _dim_foliage(photos: Tensor, draws: Draws) -> Pair:
    """Underexpose foliage, which must get its light back and stay as green as it was."""
    photos = _applied((_well_exposed, _lush), photos, draws)
    flat = grading.s_curved(photos, draws.uniform(-0.7, 0))
    return _exposed_by(-2.0, -0.5)(flat, draws).clamp(0, 1), photos


def _flat(photos: Tensor, draws: Draws) -> Tensor:
    """Take some contrast, colour and black away. A camera's own picture has less than a finished one."""
    photos = saturated(grading.s_curved(photos, draws.uniform(-0.7, 0.1)), draws.ratio(0.65, 1.05))
    fog = draws.uniform(-0.03, 0.06).clamp_min(0)
    return _in_any_light(fog + (1 - fog) * photos.clamp(0, 1), draws)


def _wrong_light(photos: Tensor, draws: Draws) -> Tensor:
    """Balance the white for another light. Lamps are more common than shade, and further from daylight."""
    mireds = torch.where(draws.chance(0.55), draws.uniform(25, 170), -draws.ratio(20, 130))
    return grading.relit(photos, mireds, draws.uniform(-0.12, 0.25) * draws.chance(0.5))


def _in_any_light(photos: Tensor, draws: Draws) -> Tensor:
    """Add a mild cast to some photos, since a photo with another fault often has one too."""
    return grading.relit(photos, draws.uniform(-70, 90) * draws.chance(0.3), draws.uniform(-0.03, 0.04))


def _exposed_by(low: float, high: float) -> Step:
    """Expose wrongly by so many stops. Under a long shoulder, even a dark photo keeps a white sky."""
    return lambda photos, draws: grading.exposed(photos, draws.uniform(low, high), draws.ratio(0.7, 30))


def _short_exposure(photos: Tensor, draws: Draws) -> Pair:
    """Take the photo in far too little light. The toe of a camera's curve then crushes its shadows.

    The noise is weak, since it stands for what the denoiser leaves. More would teach it to keep blacks grey.
    """
    dark = photos ** draws.uniform(1.0, 2.2)
    dark = dark * (draws.ratio(0.015, 0.2) / mean(dark)).clamp_max(0.7)
    dark = saturated(dark, draws.ratio(0.9, 1.4)).clamp(0, 1)
    dark = grading.relit(dark, draws.uniform(-40, 60), draws.uniform(-0.08, 0.2))
    return dark + draws.ratio(0.15, 1.5) / 255 * draws.noise(3), photos**_NIGHT_GAMMA


def _dark_room(photos: Tensor, draws: Draws) -> Pair:
    """Make a short exposure with a small bright window. It is no night scene, and must be lifted."""
    (dark, lit), is_window = _short_exposure(photos, draws), graphics.window(draws)
    daylight = draws.uniform(0.6, 1.3) * draws.uniform(0.85, 1, 3) * (1 + 0.15 * draws.clouds(12))
    return torch.where(is_window, daylight, dark), torch.where(is_window, 1.0, lit)


def _even_veil(photos: Tensor, draws: Draws) -> Tensor:
    return torch.lerp(draws.uniform(0.4, 1), photos, draws.uniform(0.35, 0.9))


def _under_a_sky(photos: Tensor, draws: Draws) -> Pair:
    """Darken a subject under a bright sky. Its target is lifted as far as it can go without looking flat."""
    (lit, is_sky), shade = graphics.under_sky(photos, draws), draws.ratio(0.1, 0.5)
    return torch.where(is_sky, lit, shade * lit), torch.where(is_sky, lit, shade**0.3 * lit)


def _dim_on_black(photos: Tensor, draws: Draws) -> Pair:
    """Put a dim subject on black. Its target is brighter, on the same black."""
    ground = draws.uniform(0, 0.012, 3) + draws.uniform(0, 0.005) * draws.noise(3)
    is_subject, gain = graphics.subject_mask(draws), draws.ratio(0.3, 0.9)
    return torch.where(is_subject, gain * photos, ground), torch.where(is_subject, gain**0.3 * photos, ground)


def _taught_by(scene: Scene, vary: Step) -> Callable[[Tensor, Draws], Pair]:
    """Make examples from real photos of a scene. They have no truth, so its preset makes their targets."""

    def make(photos: Tensor, draws: Draws) -> Pair:
        photos = vary(photos, draws).clamp(0, 1)
        return photos, pipeline.preview(photos, settings_for(preset(scene, photos), tones_of(photos)))[0]

    return make


def _other_water(photos: Tensor, draws: Draws) -> Tensor:
    """Vary the light, and the water between green and blue."""
    photos = torch.lerp(photos, photos[:, [0, 2, 1]], draws.uniform(-1, 1).clamp_min(0))
    return photos ** draws.ratio(0.8, 1.25) * draws.ratio(0.75, 1.15) * draws.ratio(0.9, 1.1, 3)


def _deeper_shade(photos: Tensor, draws: Draws) -> Tensor:
    return photos ** draws.ratio(0.9, 1.3)


def _given(pairs: Tensor, draws: Draws) -> Pair:
    return pairs[:, :3], pairs[:, 3:]


KINDS = {
    "good": Kind("good", 17, _kept()),
    "close_up": Kind("good", 7, _kept(_well_exposed), crop=(0.3, 0.6)),
    "night_scene": Kind("night_scenes", 6, _kept()),
    "warm": Kind("warm", 1, _kept()),
    "sunset": Kind("good", 2, _kept(graphics.sunset)),
    "sunlit": Kind("sunlit", 1, _kept()),
    "foliage": Kind("foliage", 3, _kept(_well_exposed, _lush), crop=(0.3, 1.0)),
    "high_key": Kind("high_key", 1, _kept()),
    "snow": Kind("good", 1, _kept(graphics.snow)),
    "slide": Kind("good", 1, _kept(graphics.slide)),
    "page": Kind("good", 1, _kept(graphics.page)),
    "logo": Kind("good", 3, _kept(graphics.logo)),
    "product": Kind("good", 1, _kept(graphics.product)),
    "plain": Kind("good", 2, _kept(graphics.plain)),
    "coloured_ground": Kind("good", 2, _kept(graphics.coloured_ground)),
    "backdrop": Kind("good", 1, _kept(graphics.backdrop)),
    "night_sky": Kind("good", 1, _kept(graphics.night_sky)),
    "wrong_light": Kind("white_light", 10, _undone(_wrong_light)),
    "underexposed": Kind("finished", 31, _undone(_flat, _exposed_by(-2.8, -0.7))),
    "flat": Kind("finished", 14, _undone(_flat, _exposed_by(-0.7, 0.7))),
    "dim_foliage": Kind("foliage", 3, _dim_foliage, crop=(0.3, 1.0)),
    "overexposed": Kind("finished", 25, _undone(_flat, _exposed_by(0.7, 2.8))),
    "exposure": Kind("middling", 2, _undone(grading.exposure)),
    "unfinished_exposure": Kind("middling", 3, _undone(*EDITS["unfinished_exposure"])),
    "short_exposure": Kind("finished", 11, _short_exposure),
    "dark_room": Kind("finished", 3, _dark_room),
    "haze": Kind("clear", 5, _undone(partial(capture.haze, thickest=1.0))),
    "veil": Kind("clear", 3, _undone(_even_veil)),
    "faded": Kind("middling", 2, _undone(_even_veil)),
    "under_a_sky": Kind("middling", 2, _under_a_sky),
    "dim_on_black": Kind("middling", 1, _dim_on_black),
    "backlit": Kind("backlit", 6, _taught_by("backlit", _deeper_shade)),
    "underwater": Kind("underwater", 7, _taught_by("underwater", _other_water)),
    "pairs": Kind("pairs", 32, _given),
}
_REDUCED_SHARE = 0.35  # This share of the examples is smoothed, as a photo is when it is made smaller.
_GREY_SHARE = 0.04  # This share of the examples is turned black-and-white.
_CAPTION_SHARE = 0.2  # This share of the examples gets a caption.
_DARK_CAPTION_SHARE = 0.55  # Dark ones get more, since white letters are easily taken for lamps.
_DARK_MEAN = 0.15  # An example counts as dark below this mean.


def _box_mean(images: Tensor) -> Tensor:
    """Average each pixel with three of its neighbours. On a CPU this takes half of `avg_pool2d`'s time."""
    padded = F.pad(images, (0, 1, 0, 1), "replicate")
    rows = padded[..., 1:, :] + padded[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]) / 4


def finished(before: Tensor, after: Tensor, draws: Draws) -> tuple[Tensor, Tensor, Tensor]:
    """Smooth some examples, turn some grey, caption some, and round them to 8 bits.

    The third result masks the captions out. A smaller copy of a photo has less noise and duller lamps, so
    the smoothing keeps the network from deciding by a photo's size.
    """
    is_grey, smoothing = draws.chance(_GREY_SHARE), draws.chance(_REDUCED_SHARE) * draws.uniform(0.3, 1)
    before, after = (torch.where(is_grey, luma(images), images).clamp(0, 1) for images in (before, after))
    before, after = (torch.lerp(images, _box_mean(images), smoothing) for images in (before, after))
    share = torch.where(mean(before) < _DARK_MEAN, _DARK_CAPTION_SHARE, _CAPTION_SHARE)
    before, is_caption = graphics.captioned(before, draws, share)
    return to_levels(before) / 255, after, ~is_caption
