"""Artefacts passes any smooth change of tone and colour, and measures and places the rest."""

import io
import tarfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import byte, command, gradient, read_rows, refusal, rows_of, save, small
from torch.nn import functional as F
from torch.testing import assert_close

import enhtorch

ARTEFACTS = enhtorch.Artefacts()
SOURCE = small("coffee", 2) / 255
PATCH = (..., slice(60, 140), slice(100, 200))


def blurred(images, side):
    return F.avg_pool2d(F.pad(images, (side // 2,) * 4, "replicate"), side, 1)


def patched(images, damage):
    spoilt = images.clone()
    spoilt[PATCH] = damage(images)[PATCH]
    return spoilt.clamp(0, 1)


@settings(max_examples=25)
@given(st.floats(0.4, 2), st.lists(st.floats(0.6, 1.6), min_size=3, max_size=3), st.floats(-0.1, 0.2))
def test_any_gamma_white_balance_and_black_point_is_clean_even_where_it_clips(gamma, gains, black):
    output = (SOURCE**gamma - black) * torch.tensor(gains).view(3, 1, 1)
    assert ARTEFACTS(output.clamp(0, 1), SOURCE) < 2


def test_saturation_uneven_light_and_no_change_are_clean():
    across = torch.linspace(0.6, 1.3, SOURCE.shape[3])
    for output in (torch.lerp(SOURCE.mean(1, keepdim=True), SOURCE, 1.7), across * SOURCE):
        assert ARTEFACTS(output.clamp(0, 1), SOURCE) < 1
    noise = torch.rand(1, 3, 64, 64) / 8
    assert ARTEFACTS(SOURCE, SOURCE) < 1e-3 > ARTEFACTS(noise, noise)


@pytest.mark.parametrize("levels", [3, 8, 16])
def test_the_unit_is_levels_of_rms_error(levels, device):
    source, y, x = 0.2 + 0.6 * SOURCE, torch.arange(200)[:, None], torch.arange(300)
    output = patched(source, lambda images: images + levels / 255 * (-1) ** (y + x))
    assert float(ARTEFACTS(output.to(device), source.to(device))) == pytest.approx(levels, rel=0.05)


@pytest.mark.parametrize(
    "damage",
    [
        lambda x: x + 0.03 * torch.randn_like(x),
        lambda x: blurred(x, 5),
        lambda x: 3 * x - 2 * blurred(x, 9),
        lambda x: (10 * x).round() / 10,
        lambda x: x * torch.tensor([1.1, 0.8, 1.3]).view(3, 1, 1),
        lambda x: x.flip(3),
    ],
    ids=["noise", "blur", "halos", "bands", "blotch", "invented"],
)
def test_local_damage_is_found_and_placed(damage):
    output = patched(SOURCE**0.7, damage)
    errors = ARTEFACTS.map(output, SOURCE)
    assert errors.shape == (1, 1, 200, 300) and ARTEFACTS(output, SOURCE) > 5
    assert errors[PATCH].mean() > 4 * errors[..., :50, :].mean()


def test_removing_a_night_shots_noise_is_clean_and_amplifying_it_is_not():
    clean = blurred(SOURCE, 9) / 8 + 0.02
    night = clean + 0.008 * torch.randn_like(clean)
    lifted, amplified, denoised = (ARTEFACTS(x.clamp(0, 1), night) for x in (6 * clean, 6 * night, clean))
    assert amplified > 10 and lifted < amplified / 2 and denoised < 0.75 * 255 * 0.008


def test_a_source_of_another_size_is_resized():
    half = F.interpolate(SOURCE, scale_factor=0.5, mode="bicubic", antialias=True).clamp(0, 1)
    assert ARTEFACTS(half**0.7, SOURCE) < 2 and ARTEFACTS.map(SOURCE, half).shape[2:] == SOURCE.shape[2:]


def test_strips_leave_no_seam(monkeypatch):
    output = patched(SOURCE, lambda x: x.flip(3))
    in_strips = ARTEFACTS.map(output, SOURCE / 6)
    monkeypatch.setattr("enhtorch.metrics.artefacts.metric._CPU_STRIP", 2**30)
    assert_close(ARTEFACTS.map(output, SOURCE / 6), in_strips, atol=1e-3, rtol=0)


def test_the_gradient_leads_back_to_the_clean_picture_and_ignores_tone():
    output = patched(SOURCE, lambda x: x + 0.04 * torch.randn_like(x)) / 2 + 0.2
    gradients, noise = gradient(ARTEFACTS, output, SOURCE), output - (SOURCE / 2 + 0.2)
    assert float((gradients * noise).sum()) == pytest.approx(float(ARTEFACTS(output, SOURCE)), rel=0.05)
    assert abs(gradients.sum()) < 0.01 * gradients.abs().sum()


def test_a_nan_in_the_source_scores_nan():
    source = SOURCE.repeat(2, 1, 1, 1)
    source[1, 0, 3, 3] = torch.nan
    assert ARTEFACTS(SOURCE.repeat(2, 1, 1, 1), source).isnan().tolist() == [False, True]


LINE = ("score", "results", "--metric", "artefacts", "--source", "inputs", "--maps")
SPOILT = byte(255 * patched(SOURCE, lambda x: x.flip(3)))


@pytest.fixture
def folders():
    for name, image in (("a", SPOILT), ("deep/b", byte(255 * SOURCE**0.7))):
        save(f"results/{name}.bmp", image), save(f"inputs/{name}.png", byte(255 * SOURCE))


@pytest.mark.parametrize("workers", [0, 1])
def test_the_command_draws_each_map_on_one_scale(folders, workers):
    for number in range(3):  # With four files, a worker starts.
        save(f"results/{number}.png", small("coffee", 4)), save(f"inputs/{number}.png", small("coffee", 2))
    rows = rows_of(command(*LINE, "maps", "--metric", "biqme", "--workers", workers).stdout)
    assert [row["error"] for row in rows] == [""] * 5
    for name, row in zip(("a", "deep/b"), rows[3:]):
        output = enhtorch.read_image(row["path"])[None]
        levels = np.array(Image.open(f"maps/{name}.png")) * (32 / 255)
        assert np.abs(levels - ARTEFACTS.map(output, SOURCE)[0, 0].clamp_max(32).numpy()).max() < 0.1
        assert float(row["artefacts"]) == pytest.approx(float(ARTEFACTS(output, SOURCE)), rel=1e-3)


def test_maps_replace_nothing_unasked_and_never_an_input(folders):
    before = Path("inputs/a.png").read_bytes()
    for folder in ("inputs", "results", "."):
        assert "is an input" in refusal(*LINE, folder, "--overwrite")
    command(*LINE, "results/maps")
    assert "--overwrite" in refusal(*LINE, "results/maps")
    assert len(rows_of(command(*LINE, "results/maps", "--overwrite").stdout)) == 2
    assert "--metric artefacts" in refusal("score", "results", "--maps", "maps")
    assert Path("inputs/a.png").read_bytes() == before


def test_a_resumed_run_draws_the_rest_and_needs_the_same_folder(folders):
    command(*LINE, "maps", "--output", "table.csv")
    save("results/c.png", SPOILT), save("inputs/c.png", SPOILT)
    assert "maps" in refusal(*LINE, "other", "--output", "table.csv", "--resume")
    command(*LINE, "maps", "--output", "table.csv", "--resume")
    assert len(read_rows("table.csv")) == len(list(Path("maps").rglob("*.png"))) == 3


def test_an_archives_maps_stay_in_its_folder(folders):
    content = Path("results/a.bmp").read_bytes()
    with tarfile.open("results.tar", "w") as archive:
        for name in ("a.bmp", "a.png", "a.png", "../../a.bmp"):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    command("score", "results.tar", "--metric", "artefacts", "--source", "inputs/a.png", "--maps", "out/maps")
    assert len(list(Path("out/maps/results.tar").rglob("*.png"))) == 4
