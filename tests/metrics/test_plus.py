"""BIQMEPlus on photos that it was not trained on, under damage made by other code."""

import numpy as np
import pytest
import torch
from PIL import Image, ImageEnhance, ImageFilter
from support import (
    COLOUR_PHOTOS,
    byte,
    command,
    jpeg,
    photo,
    picture,
    rows_of,
    save,
    small,
    tensor,
)

import enhtorch
from enhtorch import features
from enhtorch.heads.plus import FAULTS

PLUS = enhtorch.BIQMEPlus()
DAMAGES = {
    "dark": lambda x: x // 5,
    "bright": lambda x: byte(2.0 * x + 80),
    "flat": lambda x: byte(120 + (x - x.float().mean()) / 4),
    "harsh": lambda x: byte(128 + 5 * (x - x.float().mean())),
    "noise": lambda x: byte(x + 25 * torch.randn(x.shape)),
    "blur": lambda x: tensor(picture(x).filter(ImageFilter.GaussianBlur(3))),
    "halos": lambda x: tensor(picture(x).filter(ImageFilter.UnsharpMask(6, 400, 0))),
    "haze": lambda x: byte(125 + 0.45 * x),
    "cast": lambda x: byte(x * torch.tensor([0.5, 1.1, 0.9])[:, None, None]),
    "oversaturated": lambda x: tensor(ImageEnhance.Color(picture(x)).enhance(4)),
    "blocks": lambda x: jpeg(x, 6),
}


def named(image):
    return {fault for fault, value in PLUS.explain(image).items() if value >= 0.5}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_named_in_most_photos(fault):
    assert sum(fault in named(DAMAGES[fault](photo(name))) for name in COLOUR_PHOTOS) >= 3


@pytest.mark.parametrize("name", [*COLOUR_PHOTOS, "camera"])
def test_a_good_photo_has_no_fault_and_beats_its_washed_out_copy(name):
    """The coffee and the cat are nearly one colour."""
    assert not named(photo(name)) and PLUS(photo(name)) > max(0.6, PLUS(byte(70 + 0.6 * photo(name))) + 0.1)


@pytest.mark.parametrize("name", COLOUR_PHOTOS)
def test_what_cannot_be_seen_does_not_count(name):
    image, stretched = photo(name), byte(2.5 * byte(0.4 * photo(name)[:, 1:2]))
    larger = picture(image).resize((2 * image.shape[3], 2 * image.shape[2]), Image.Resampling.LANCZOS)
    filled = byte(stretched + torch.randint(-1, 2, stretched.shape))
    for a, b in ((image, tensor(larger)), (image, jpeg(image, 95)), (stretched, filled)):
        assert abs(PLUS(a) - PLUS(b)) < 0.03


@pytest.mark.parametrize("name", COLOUR_PHOTOS)
def test_an_amplified_night_shot_loses_to_its_long_exposure(name):
    night = byte(torch.poisson(photo(name) / 4.0) / 4 + torch.randn(photo(name).shape))
    assert PLUS(byte(16.0 * night)) < PLUS(photo(name)) - 0.2


def test_the_further_families_measure_what_they_say():
    image = small("coffee", 2)
    grey = np.asarray(picture(image).convert("L"), float)

    def value(family, name, image):
        return float(family()(image)[0, family.names.index(name)])

    assert value(features.ToneRange, "mean", image) == pytest.approx(grey.mean() / 255, abs=1e-3)
    assert value(features.ToneRange, "deviation", image) == pytest.approx(grey.std() / 255, abs=1e-3)
    for family, name, fault, sign in (
        (features.BandStatistics, "strength0", "blur", -1),
        (features.CalmAreas, "floor0", "noise", 1),
        (features.ColourBalance, "mean_red", "cast", -1),
        (features.Regions, "veil", "haze", 1),
        (features.Blockiness, "block_ratio", "blocks", 1),
    ):
        assert sign * (value(family, name, DAMAGES[fault](image)) - value(family, name, image)) > 0.3


def test_score_explains_and_counts_the_faults():
    for name, image in {"good": photo(), "dark": photo() // 6, "dim": photo("coffee") // 6}.items():
        save(f"set/{name}.png", image)
    result = command("score", "set", "--explain")
    rows = rows_of(result.stdout)
    assert [row["verdict"] for row in rows] == ["dark", "dark", "good"] and set(FAULTS) < set(rows[0])
    assert float(rows[2]["score"]) == pytest.approx(float(PLUS(photo())), abs=1e-4)
    assert "faults: 2 dark; 1 files have none" in result.stderr
