"""Bars, captions and transparent ground do not steer AutoEnhance."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from framed_photos import NIGHT, WASHED, framed
from PIL import Image, ImageDraw
from support import command, picture, psnr, read_rows, tensor
from torch.testing import assert_close

import enhtorch
from enhtorch import AutoEnhance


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
