"""The sliders, the presets, and the ascent that moves them."""

import pytest
import torch
from support import small
from torch.testing import assert_close

from enhtorch import AutoEnhance
from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.sliders import PRESETS, SLIDERS, settings_for
from enhtorch.enhance.auto.view import tones_of, view_of

VIEW = view_of(small("coffee", 2))


def moved(view, **positions):
    sliders = torch.tensor([[float(positions.get(name, 0)) for name in SLIDERS]])
    return pipeline.preview(view, settings_for(sliders, tones_of(view)))[0]


def test_at_rest_they_change_nothing():
    assert_close(moved(VIEW, low1=1, high1=1), VIEW, atol=1 / 255, rtol=0)


@pytest.mark.parametrize("exposure", [0.1, 0.3])
def test_one_position_suits_any_exposure(exposure):
    assert float(moved(exposure * VIEW, to_grey=1).mean()) == pytest.approx(0.45, abs=0.03)


def test_the_floor_takes_off_any_even_veil():
    thin, thick = (moved(veil + (1 - veil) * VIEW, low0=1, floor=1) for veil in (0.1, 0.4))
    assert_close(thin, thick, atol=2 / 255, rtol=0)


def test_the_grey_world_evens_the_channels():
    means = moved(VIEW / 3, grey_world=1).mean((0, 2, 3))
    assert means.max() < 1.25 * means.min() and VIEW[:, 0].mean() > 2 * VIEW[:, 2].mean()


def test_a_preset_names_only_sliders():
    assert {name for preset in PRESETS.values() for name in preset} <= set(SLIDERS)


@pytest.mark.parametrize("scene", ["auto", *PRESETS])
def test_a_black_and_white_photo_gains_no_colour(scene):
    grey = (0.1 + VIEW[:, 1:2] / 3).expand(-1, 3, -1, -1)
    assert AutoEnhance(scene=scene, steps=2)(grey).std(1).max() < 1e-4


def test_the_ascent_climbs_but_leaves_what_the_network_leaves():
    slide = torch.full((1, 3, 144, 144), 0.95)
    slide[..., 20:120:6, 20:120] = 0.1
    images = torch.cat([VIEW / 3, slide])
    start = AutoEnhance()(images)
    darker = AutoEnhance(score=lambda x: 1 - x.mean((1, 2, 3)), ignore_bars=False)(images)
    assert darker[0].mean() < start[0].mean() - 0.03
    assert_close(darker[1], slide[0], atol=1 / 255, rtol=0)
