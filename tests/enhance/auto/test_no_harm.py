"""What AutoEnhance must leave alone, and the faults that look like those. The pictures are drawn here with
Pillow and NumPy, and not by the code that makes the network's training examples."""

import pytest
import torch
from PIL import Image, ImageDraw, ImageFont
from support import photo, psnr, small, tensor
from torch.nn import functional as F

from enhtorch import AutoEnhance

LAMPS = {"tungsten": (1.4, 0.93, 0.42), "fluorescent": (1.2, 0.99, 0.55)}  # These multiply linear R, G and B.


def colour(*levels):
    return torch.tensor(levels).view(1, 3, 1, 1) / 255


def warmth(image):
    return float((image[:, 0].mean() / image[:, 2].mean()).log())


def page():
    sheet = Image.new("RGB", (400, 560), (251, 251, 248))
    for line in range(24):
        words = "Sphinx of black quartz, judge my vow. " * 2
        ImageDraw.Draw(sheet).text(
            (40, 50 + 19 * line), words[line % 7 :][:55], "black", ImageFont.load_default(12)
        )
    return tensor(sheet) / 255


def pastel_logo():
    sheet = Image.new("RGB", (300, 300), "white")
    pen = ImageDraw.Draw(sheet)
    pen.rounded_rectangle((20, 20, 280, 280), 50, (130, 200, 245))
    pen.regular_polygon((150, 160, 90), 3, fill=(255, 215, 110), outline="white", width=6)
    return tensor(sheet) / 255


def product():
    cup = small("coffee", 2) / 255
    down, across = torch.meshgrid(torch.linspace(-1, 1, 200), torch.linspace(-1.5, 1.5, 300), indexing="ij")
    return torch.where(down.square() + across.square() < 0.6, cup, 1.0)


@pytest.mark.parametrize("step", [1, 2, 3])
@pytest.mark.parametrize("name", ["astronaut", "chelsea", "coffee", "motorcycle"])
def test_a_good_photo_is_kept_at_any_size(name, step):
    good = small(name, step) / 255
    assert psnr(AutoEnhance()(good) + 1e-4, good) > 30


@pytest.mark.parametrize("draw", [page, pastel_logo, product, lambda: photo("logo") / 255])
def test_white_stays_white(draw):
    picture = draw()
    result = AutoEnhance(ignore_bars=False)(picture)
    is_white = (picture.amin(1, keepdim=True) > 0.95).expand_as(picture)
    assert (picture - result)[is_white].median() < 3 / 255 and psnr(result + 1e-4, picture) > 28


@pytest.mark.parametrize("levels", [(0, 128, 128), (30, 160, 150), (40, 150, 60), (0, 90, 70)])
def test_flat_teal_and_green_are_not_taken_for_water(levels):
    frame = (colour(*levels) + 0.004 * torch.randn(1, 3, 120, 160)).clamp(0, 1)
    assert (AutoEnhance()(frame) - frame).abs().mean() < 4 / 255


def test_a_blue_sky_stays_blue():
    sky = torch.lerp(colour(60, 120, 205), colour(130, 175, 225), torch.linspace(0, 1, 150)[:, None])
    sky = sky + 0.004 * torch.randn(1, 3, 150, 200)
    assert (AutoEnhance()(sky) - sky).abs().mean() < 6 / 255


def test_snow_stays_light():
    relief = photo("moon")[..., ::2, ::2] / 255
    snow = (colour(218, 224, 236) + 0.4 * (relief - relief.mean())).clamp(0, 1)
    snow[..., 90:154, 100:164] = small("astronaut", 8) / 255
    assert AutoEnhance()(snow).mean() > snow.mean() - 0.03


def test_a_sunset_keeps_its_warmth():
    down, across = torch.meshgrid(torch.linspace(0, 1, 160), torch.linspace(-0.7, 0.7, 240), indexing="ij")
    sun = (-((down - 0.55).square() + across.square()) / 0.01).exp()
    sunset = torch.lerp(colour(150, 80, 70), colour(255, 165, 50), (down / 0.65).clamp(0, 1)) + 0.8 * sun
    hills = down > 0.68 + 0.04 * (9 * across).sin()
    sunset = (torch.where(hills, colour(45, 25, 18), sunset) + 0.004 * torch.randn(1, 3, 160, 240)).clamp(
        0, 1
    )
    assert warmth(AutoEnhance()(sunset)) > 0.85 * warmth(sunset)


@pytest.mark.parametrize("lamp", LAMPS)
@pytest.mark.parametrize("name", ["astronaut", "motorcycle"])
def test_a_lamps_cast_is_mended(name, lamp):
    good = small(name, 2) / 255
    cast = (good**2.2 * torch.tensor(LAMPS[lamp]).view(3, 1, 1)).clamp(0, 1) ** (1 / 2.2)
    mended = AutoEnhance()(cast)
    assert abs(warmth(mended) - warmth(good)) < 0.6 * (warmth(cast) - warmth(good))
    assert psnr(mended, good) > psnr(cast, good) + 1


def test_a_nearly_black_room_with_a_window_is_lifted_alike_at_any_size():
    room = 0.09 * (small("motorcycle", 1) / 255) ** 1.5
    room = (room + 0.004 * torch.randn_like(room)).clamp(0, 1)
    room[..., 40:130, 560:660] = 0.95
    means = [float(AutoEnhance()(F.avg_pool2d(room, step)).mean()) for step in (1, 2, 4)]
    assert min(means) > 0.3 and max(means) - min(means) < 0.03
