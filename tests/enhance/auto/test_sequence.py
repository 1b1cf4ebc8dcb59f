"""AutoEnhance on the frames of a video."""

from pathlib import Path

import pytest
import torch
from support import byte, command, read_rows, refusal, save, small
from torch.testing import assert_close

import enhtorch
from enhtorch.enhance.auto import sequence

WIDE = small("motorcycle") / 255
DARK_PAN = torch.cat([0.3 * WIDE[..., :96, left : left + 96] for left in range(0, 72, 6)])
PALE_SHOT = (0.5 + 0.4 * small()[..., :96, :96] / 255).expand(4, -1, -1, -1)
FRAMES = byte(255 * torch.cat([DARK_PAN, PALE_SHOT]))


def test_the_smoothing_is_a_gaussian_mean():
    values = torch.randn(60)
    weights = (-0.5 * (torch.arange(-15, 16) / 5) ** 2).exp()
    smooth = sequence.smoothed(values[:, None], torch.ones(60, 3))[:, 0]
    assert_close(smooth[30], values[15:46] @ weights / weights.sum())


def test_settings_are_smoothed_within_a_shot_and_not_across_a_cut():
    enhancer = enhtorch.AutoEnhance()
    single, smooth = enhancer.tune(FRAMES), enhancer.tune_sequence(FRAMES)
    jumps = [tuned.parameters["gain"][:12].diff().abs().max() for tuned in (single, smooth)]
    assert jumps[1] < jumps[0] / 2
    assert_close(smooth.images[12:], single.images[12:], atol=1e-3, rtol=0)
    assert_close(enhancer.render(FRAMES, smooth), smooth.images)
    assert_close(enhancer.tune_sequence(FRAMES[:1]).images, single.images[:1], atol=1e-3, rtol=0)


def test_the_command_takes_frames_in_the_order_of_their_numbers_and_resumes():
    for number, frame in enumerate(FRAMES):
        save(f"clip/frame{number}.png", frame[None])
    Path("clip/frame99.png").write_text("<html>")
    line = ("enhance", "clip", "--method", "auto", "--output", "out", "--workers", 0)
    command(*line, "--sequence", status=1)
    table = Path("out/enhanced.csv")
    table.write_text("".join(table.read_text().splitlines(keepends=True)[:4]))
    assert "same settings" in refusal(*line, "--resume")
    command(*line, "--sequence", "--resume", status=1)
    gains = {row["path"]: row["gain"] for row in read_rows(table)}
    expected = enhtorch.AutoEnhance().tune_sequence(FRAMES).parameters["gain"].tolist()
    assert [float(gains[f"clip/frame{n}.png"]) for n in range(16)] == pytest.approx(expected, abs=1e-3)
    assert "--sequence is for --method auto" in refusal("enhance", "clip", "--output", "more", "--sequence")
