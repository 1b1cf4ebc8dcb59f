"""Properties of the feature families."""

import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import photo
from torch.testing import assert_close

from enhtorch.features import feature_set, phase_congruency
from enhtorch.features.naturalness import fit_ggd, moments, mscn
from enhtorch.ops.backend import general_path

sides = st.integers(16, 70)


@pytest.mark.parametrize("shape", [0.6, 1, 2, 4])
def test_the_ggd_fit_recovers_its_distribution(shape):
    law = scipy.stats.gennorm(shape)
    samples = torch.from_numpy(law.rvs((1, 600, 600), random_state=0)).float()
    assert fit_ggd(moments(samples))[0].tolist() == pytest.approx([shape, law.var()], rel=0.03)


def test_a_flat_window_has_no_mscn(device):
    assert not mscn(torch.full((1, 30, 30), 251.0, device=device))[:, 3:-3, 3:-3].any()


@given(sides, sides)
def test_phase_congruency_is_the_same_on_both_paths(height, width):
    grey = photo("camera")[:, 0, 100 : 100 + height, 200 : 200 + width].float()
    actual = phase_congruency.phase_congruency(grey)
    with general_path():
        assert_close(actual, phase_congruency.phase_congruency(grey), atol=1e-4, rtol=1e-3)


def test_ties_go_to_the_first_column(device):
    values = torch.tensor([[[1.0, 1, 5], [1, 1, 1]]], device=device)
    assert phase_congruency.largest(values, 4).tolist() == [[[True, True, True], [True, False, False]]]


def test_threads_change_no_feature():
    images, features = photo().repeat(3, 1, 1, 1), feature_set("biqme")
    expected = features(images)
    torch.set_num_threads(2)
    try:
        assert_close(features(images), expected)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
