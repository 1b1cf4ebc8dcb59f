"""Drawn pictures, and drawn parts of photos: slides, pages, logos, skies, snow, windows and captions."""

import torch
from torch import Tensor

from enhtorch.distortions.damage import luma, saturated
from enhtorch.distortions.simulation.draws import Draws


def _places(draws: Draws) -> tuple[Tensor, Tensor]:
    """Return how far down and how far across each pixel lies, on 0..1."""
    down, across = (torch.linspace(0, 1, length, device=draws.device) for length in draws.size)
    return down[:, None], across


def _box(draws: Draws, heights: tuple[float, float], widths: tuple[float, float]) -> Tensor:
    """Return the mask of a rectangle whose sides are shares of the picture's."""
    inside = []
    for place, sides in zip(_places(draws), (heights, widths)):
        side = draws.uniform(*sides)
        inside.append((place - side / 2 - (1 - side) * draws.uniform()).abs() < side / 2)
    return inside[0] & inside[1]


def _blob(draws: Draws, smallest: float, largest: float) -> Tensor:
    """Return a ragged disc near the middle. It is 1 at its centre, and negative outside."""
    down, across = (place - draws.uniform(0.25, 0.75) for place in _places(draws))
    distance = (down**2 + (across * draws.ratio(0.5, 2)) ** 2).sqrt()
    return 1 - distance / draws.ratio(smallest, largest) + 0.2 * draws.clouds(6)


def _paint(draws: Draws) -> Tensor:
    """Return a colour. White, black and greys are common, as they are in documents."""
    colour = saturated(draws.uniform(0, 1, 3), draws.uniform(-0.4, 1.2).clamp_min(0))
    paper, ink = 1 - draws.uniform(-0.1, 0.2) * draws.uniform(0.6, 1, 3), draws.uniform(-0.05, 0.18)
    return torch.where(draws.chance(0.45), colour, torch.where(draws.chance(0.65), paper, ink)).clamp(0, 1)


def _lettered(images: Tensor, draws: Draws, place: Tensor, ink: Tensor) -> Tensor:
    """Scatter ink over a place, as letters look when they are sampled at a few points."""
    strokes = (2 * draws.noise(1) - draws.uniform(-0.5, 1.5)).clamp(0, 1)
    return torch.lerp(images, ink.expand_as(images), strokes * place)


def captioned(images: Tensor, draws: Draws, share: Tensor) -> tuple[Tensor, Tensor]:
    """Put a timestamp or a subtitle on a share of the images. Return them, and where the captions lie."""
    down, across = _places(draws)
    from_edge = torch.where(draws.chance(0.5), down, 1 - down) - draws.ratio(0.005, 0.4)
    width = draws.uniform(0.15, 0.8)
    is_in_line = (from_edge > 0) & (from_edge < draws.ratio(0.025, 0.1)) & (draws.uniform() < share)
    place = is_in_line & ((across - width / 2 - (1 - width) * draws.uniform()).abs() < width / 2)
    light = torch.where(draws.chance(0.7), 1.0, draws.uniform(0, 1, 3).round())
    return _lettered(
        images, draws, place, light * (images.mean((1, 2, 3), True) < draws.uniform(0.3, 0.7))
    ), place


def slide(images: Tensor, draws: Draws) -> Tensor:
    """Make a slide, a screenshot or a scan: flat panels, lines of text, and sometimes an inset photo."""
    page = _paint(draws).expand_as(images)
    for _ in range(3):
        page = torch.where(_box(draws, (0.04, 0.7), (0.1, 1)) & draws.chance(0.5), _paint(draws), page)
    page = torch.where(_box(draws, (0.2, 0.6), (0.2, 0.6)) & draws.chance(0.3), images, page)
    lines = (_places(draws)[0] * draws.ratio(50, 250)).sin() > draws.uniform(-0.3, 0.6)
    ink = torch.where(luma(page) > 0.5, draws.uniform(0, 0.25), draws.uniform(0.75, 1))
    page = _lettered(page, draws, _box(draws, (0.1, 0.9), (0.3, 0.9)) & lines, ink)
    return page + draws.uniform(-0.02, 0.015).clamp_min(0) * draws.noise(1)


def _paper(draws: Draws) -> Tensor:
    """Return a white that is pure half of the time, and otherwise has the tint and the grain of a scan."""
    scanned = 1 - draws.uniform(0, 0.09) * draws.uniform(0.7, 1, 3) + draws.uniform(0, 0.01) * draws.noise(1)
    return torch.where(draws.chance(0.5), 1.0, scanned)


def page(images: Tensor, draws: Draws) -> Tensor:
    """Make a printed page. Small letters blur to grey, so the ink has any darkness."""
    lines = (_places(draws)[0] * draws.ratio(60, 400)).sin() > draws.uniform(-0.6, 0.7)
    sheet = _lettered(
        _paper(draws), draws, _box(draws, (0.3, 0.95), (0.5, 0.95)) & lines, draws.uniform(0, 0.55)
    )
    return torch.where(_box(draws, (0.15, 0.5), (0.2, 0.8)) & draws.chance(0.2), images, sheet)


def _ink(draws: Draws) -> Tensor:
    """Return a logo's colour. Most are bright and pure, or pale tints, and some are greys."""
    colour = draws.uniform(-0.1, 1.25, 3).clamp(0, 1)
    bright = colour / colour.amax(1, keepdim=True).clamp_min(0.1) * draws.uniform(0.7, 1.1)
    tint = torch.lerp(bright.clamp(0, 1), torch.ones_like(bright), draws.uniform(-0.1, 0.55).clamp_min(0))
    plain = torch.where(draws.chance(0.5), colour, draws.uniform(-0.2, 1.3).clamp(0, 1))
    return torch.where(draws.chance(0.65), tint, plain)


def logo(images: Tensor, draws: Draws) -> Tensor:
    """Make a logo or a drawing on white. Its fields are flat, shaded or patterned, and may fill the frame."""
    down, across = _places(draws)
    badge = (down - 0.5) ** 2 + (across - 0.5) ** 2 < draws.uniform(0.3, 0.55) ** 2
    outline = torch.where(draws.chance(0.5), badge, _blob(draws, 0.25, 0.75) > 0)
    picture, outline_colour = _ink(draws), torch.where(draws.chance(0.7), 1.0, _ink(draws))
    for _ in range(3):
        field, is_drawn = _blob(draws, 0.1, 0.5), draws.chance(0.7)
        picture = torch.where(is_drawn & (field > 0), _ink(draws), picture)
        picture = torch.where(is_drawn & (field.abs() < draws.uniform(-0.04, 0.07)), outline_colour, picture)
    pattern = torch.where(draws.chance(0.5), 3 * (luma(images) - 0.45), draws.clouds(4)).clamp(-1, 1)
    picture = picture ** (draws.uniform(-0.4, 0.8).clamp_min(0) * pattern).exp()
    return torch.where(outline, picture, _paper(draws))


def product(images: Tensor, draws: Draws) -> Tensor:
    """Show a part of the photo on white, brightly lit as in a catalogue, and often with a soft shadow."""
    shadow = draws.uniform(-0.3, 0.5).clamp_min(0) * _blob(draws, 0.2, 0.45).clamp(0, 1)
    return torch.where(subject_mask(draws), images ** draws.ratio(0.5, 1.1), _paper(draws) * (1 - shadow))


def coloured_ground(images: Tensor, draws: Draws) -> Tensor:
    """Make a title frame or a painted wall. Most are teal, green or blue, like water but with no depth."""
    watery = torch.cat([draws.uniform(-0.1, 0.35), draws.uniform(0.3, 0.85), draws.uniform(0.05, 0.9)], 1)
    colour = torch.where(draws.chance(0.7), watery, draws.uniform(0, 1, 3)).clamp(0, 1)
    slope = draws.uniform(-0.3, 0.3) * draws.chance(0.4) * (_places(draws)[0] - 0.5)
    ground = colour * (1 + slope) + draws.uniform(-0.01, 0.01).clamp_min(0) * draws.noise(3)
    ground = _lettered(ground, draws, _box(draws, (0.05, 0.4), (0.2, 0.8)) & draws.chance(0.4), _paint(draws))
    thing = torch.where(draws.chance(0.5), images, _paint(draws))
    return torch.where((_blob(draws, 0.05, 0.35) > 0) & draws.chance(0.4), thing, ground)


def snow(images: Tensor, draws: Draws) -> Tensor:
    """Cover most of the photo with snow, which is bright but not burnt out, and bluish in its hollows."""
    relief = draws.clouds(5) + 0.6 * draws.clouds(20) + 0.4 * draws.noise(1)
    blue = torch.cat([draws.uniform(1, 1.5), draws.uniform(0.9, 1.1), draws.uniform(0.4, 0.9)], 1)
    cover = 1 - blue * draws.uniform(0.08, 0.22) * (draws.uniform(0.15, 0.5) * relief).exp()
    is_ground = _places(draws)[0] + 0.1 * draws.clouds(6) > draws.uniform(-0.2, 0.5)
    return torch.where(is_ground & (_blob(draws, 0.08, 0.3) < 0), cover, images)


def sunset(images: Tensor, draws: Draws) -> Tensor:
    """Put an orange sky, often with a low sun, above the photo, which it lights dimly and warmly."""
    horizon, down = draws.uniform(0.4, 0.85), _places(draws)[0]
    red = draws.uniform(0.85, 1.1)
    glow = red * torch.cat([torch.ones_like(red), draws.uniform(0.35, 0.75), draws.uniform(0.05, 0.4)], 1)
    dusk = torch.cat([draws.uniform(0.25, 0.6), draws.uniform(0.25, 0.5), draws.uniform(0.35, 0.7)], 1)
    height = (1 - down / horizon + draws.uniform(0, 0.25) * draws.clouds(10)).clamp(0, 1)
    sky = torch.lerp(glow * (1 - 0.3 * height), dusk, height * draws.uniform(-0.3, 1.2).clamp(0, 1))
    sky = sky + draws.chance(0.6) * _blob(draws, 0.05, 0.3).clamp(0, 1) ** 2 * (0.5 + glow)
    ground = images * glow.sqrt() * draws.uniform(0.35, 0.9)
    is_sky = down + draws.uniform(0, 0.08) * draws.clouds(8) < horizon
    return torch.where(is_sky, sky + 0.004 * draws.noise(3), ground)


def window(draws: Draws) -> Tensor:
    """Return the mask of a small window, which is often divided into panes or slats."""
    down, across = (place * draws.ratio(20, 200) for place in _places(draws))
    is_pane = (down.sin() < draws.uniform(0.3, 1.6)) & (across.sin() < draws.uniform(0.6, 1.6))
    return _box(draws, (0.06, 0.35), (0.05, 0.25)) & is_pane


def plain(images: Tensor, draws: Draws) -> Tensor:
    """Make a sky or a wall: one colour that changes gently, sometimes with a small thing before it."""
    sky = torch.cat([draws.uniform(0.15, 0.65), draws.uniform(0.4, 0.65), draws.uniform(0.7, 0.95)], 1)
    colour = torch.where(draws.chance(0.5), sky.sort(1).values, _paint(draws))
    paler = draws.uniform(-0.1, 0.35).clamp_min(0) * (_places(draws)[0] + 0.15 * draws.clouds(4))
    ground = colour + paler * (1 - colour) * luma(colour).sqrt() + draws.uniform(0, 0.008) * draws.noise(3)
    thing = torch.where(draws.chance(0.5), images, _paint(draws))
    return torch.where((_blob(draws, 0.02, 0.15) > 0) & draws.chance(0.8), thing, ground)


def subject_mask(draws: Draws) -> Tensor:
    """Return where a subject stands before its backdrop: a ragged disc or a rectangle."""
    return torch.where(draws.chance(0.7), _blob(draws, 0.15, 0.45) > 0, _box(draws, (0.3, 0.8), (0.3, 0.8)))


def backdrop(images: Tensor, draws: Draws) -> Tensor:
    """Show a part of the photo before a white or black backdrop, as a catalogue or a stage does."""
    level = torch.where(draws.chance(0.5), draws.uniform(0.9, 1.08), draws.uniform(-0.01, 0.04))
    return torch.where(subject_mask(draws), images, level + 0.003 * draws.noise(3))


def night_sky(images: Tensor, draws: Draws) -> Tensor:
    """Make a dark sky with stars or the sparks of fireworks, and sometimes a dim skyline."""
    ground = draws.ratio(0.005, 0.1) * draws.uniform(0.4, 1, 3) * (1 + 0.25 * draws.clouds(3))
    burst = _blob(draws, 0.1, 0.4).clamp(0, 1) * draws.chance(0.7)
    sparks = (draws.noise(1) - draws.uniform(2.4, 3.3) + 3 * burst.sqrt()).relu() * draws.uniform(0.4, 1.2)
    light = draws.uniform(0.3, 1, 3) * (sparks + draws.uniform(0, 0.3) * burst)
    skyline = (_places(draws)[0] + 0.05 * draws.clouds(8) > draws.uniform(0.7, 1.2)) * images**3
    return ground + light + draws.uniform(0.2, 1) * skyline + draws.uniform(0, 0.008) * draws.noise(3)


def under_sky(images: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Put a bright sky or window behind a part of the photo. Return the picture, and the sky's mask."""
    above = _places(draws)[0] + draws.uniform(0, 0.15) * draws.clouds(6) < draws.uniform(0.25, 0.6)
    is_sky = torch.where(draws.chance(0.7), above, _blob(draws, 0.3, 0.5) < 0)
    blue = torch.cat([draws.uniform(0.45, 0.7), draws.uniform(0.7, 0.8), draws.uniform(0.85, 1)], 1)
    sky = torch.lerp(
        blue, draws.uniform(0.8, 1.05), (draws.uniform(-0.3, 1.3) + 0.2 * draws.clouds(5)).clamp(0, 1)
    )
    return torch.where(is_sky, sky + 0.005 * draws.noise(3), images), is_sky
