"""What is not the photo: bars, captions and transparent ground."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from support import COLOUR_PHOTOS, byte, command, jpeg, picture, psnr, read_rows, rows_of, save, small, tensor
from torch.nn import functional as F
from torch.testing import assert_close

import enhtorch
from enhtorch import AutoEnhance, find_picture

PHOTO = small("coffee", 2)
NIGHT = byte(
    36 * (PHOTO / 255) ** 1.4 + 2 * torch.randn(PHOTO.shape, generator=torch.Generator().manual_seed(0))
)
WASHED = byte(90 + PHOTO / 2)


def framed(image, sides, colour):
    """`sides` is left, right, top, bottom."""
    return torch.cat([F.pad(plane, sides, value=own) for plane, own in zip(image.split(1, 1), colour)], 1)


@pytest.mark.parametrize("image", [PHOTO, NIGHT, WASHED], ids=["photo", "night", "washed"])
@pytest.mark.parametrize(
    "sides", [(0, 0, 50, 50), (31, 30, 0, 0), (0, 0, 6, 0), (9, 9, 20, 20), (0, 40, 0, 25)]
)
@pytest.mark.parametrize("level", [0, 114, 255])
def test_bars_are_found_exactly(image, sides, level):
    left, _, top, _ = sides
    assert find_picture(framed(image, sides, [level] * 3)) == [(top, top + 200, left, left + 300)]


@pytest.mark.parametrize("colour", [(255, 255, 255), (0, 0, 0), (0, 120, 255)])
@pytest.mark.parametrize("quality", [70, 92])
def test_bars_are_found_through_jpeg(colour, quality):
    [box] = find_picture(jpeg(framed(WASHED, (0, 0, 43, 43), colour), quality))
    assert abs(box.top - 43) <= 1 and abs(box.bottom - 243) <= 1 and box[2:] == (0, 300)


def test_a_thin_line_is_a_bar_unless_it_has_the_pictures_own_tones():
    tops = [
        find_picture(framed(x, (0, 0, 2, 0), [level] * 3))[0].top
        for x, level in ((NIGHT, 255), (NIGHT, 114), (WASHED, 114))
    ]
    assert tops == [2, 2, 0]


def test_a_sky_and_a_backdrop_are_no_bars():
    y, x = torch.meshgrid(torch.arange(200), torch.arange(300), indexing="ij")
    skyline, disc = y < 60 + 25 * (x / 20).sin().sign(), (y - 100) ** 2 + (x - 150) ** 2 > 70**2
    cases = [PHOTO.masked_fill(mask, level) for mask in (skyline, disc) for level in (0, 255)]
    sea = torch.cat([torch.tensor([120, 170, 250]).byte().view(1, 3, 1, 1).expand(1, 3, 50, 300), PHOTO], 2)
    for image in (*cases, sea, PHOTO * 0, *(small(name) for name in COLOUR_PHOTOS)):
        assert find_picture(image) == [(0, image.shape[2], 0, image.shape[3])]


def test_a_score_inside_bars_is_the_pictures_for_each_of_a_batch():
    images = torch.cat([framed(NIGHT, (0, 0, 50, 50), [255] * 3), framed(PHOTO.mT, (50, 50, 0, 0), [0] * 3)])
    plus = enhtorch.BIQMEPlus()
    assert_close(enhtorch.BIQMEPlus(ignore_bars=True)(images), torch.cat([plus(NIGHT), plus(PHOTO.mT)]))


def test_the_command_ignores_bars_for_our_scores_alone():
    image = framed(NIGHT, (0, 0, 50, 50), [255] * 3)
    line = ("score", save("a.png", image), "--metric", "biqme-plus", "--metric", "biqme")
    for flags, judged in (((), NIGHT), (("--keep-bars",), image)):
        [row] = rows_of(command(*line, *flags).stdout)
        expected = torch.cat([enhtorch.BIQMEPlus()(judged), enhtorch.BIQME()(image)])
        assert_close(
            torch.tensor([float(row["biqme-plus"]), float(row["biqme"])]), expected, atol=1e-3, rtol=0
        )


def test_bars_come_out_unchanged_and_do_not_steer():
    images = torch.cat(
        [framed(NIGHT, (0, 0, 50, 50), [255] * 3), framed(WASHED.mT, (50, 50, 0, 0), [0] * 3)]
    )[[0, 1, 0]]
    enhancer = AutoEnhance(steps=1)
    tuned = enhancer.tune(images)
    assert_close(tuned.images[2:, :, 50:250], enhancer(NIGHT), atol=5e-3, rtol=0)
    assert_close(tuned.images[1:2, ..., 50:250], enhancer(WASHED.mT), atol=5e-3, rtol=0)
    assert (tuned.images[0, :, :50] == 1).all() and not tuned.images[1, ..., :50].any()
    assert_close(enhancer.render(images, tuned), tuned.images)
    assert (
        AutoEnhance(steps=1, ignore_bars=False)(images[:1])[..., 50:250, :].mean()
        < 0.3
        < tuned.images[0, :, 50:250].mean()
    )


@pytest.mark.parametrize(("image", "ink"), [(NIGHT, "white"), (NIGHT, "yellow"), (WASHED, "black")])
def test_a_caption_does_not_decide(image, ink):
    stamped = picture(image)
    ImageDraw.Draw(stamped).text((8, 4), "2020-01-01 02:03:04 CAM 1", fill=ink, font_size=13)
    assert psnr(*(AutoEnhance()(x)[:, :, 40:] for x in (image, tensor(stamped)))) > 28


@pytest.mark.parametrize("ground", [0, 255])
def test_transparent_ground_does_not_decide(ground):
    samples = np.dstack([picture(NIGHT), np.full((200, 300), 255, np.uint8)])
    Path("in").mkdir()
    Image.fromarray(np.pad(samples[..., :3], ((60, 90), (80, 40), (0, 0)), constant_values=ground)).save(
        file := io.BytesIO(), "PNG"
    )
    cut_out = Image.open(file)
    cut_out.putalpha(Image.fromarray(np.pad(samples[..., 3], ((60, 90), (80, 40)))))
    cut_out.save("in/a.png")
    command("enhance", "in", "--method", "auto", "--output", "out")
    assert psnr(enhtorch.read_image("out/a.png")[None, :, 60:260, 80:380], AutoEnhance()(NIGHT)) > 25
    assert len(read_rows("out/enhanced.csv")) == 1
