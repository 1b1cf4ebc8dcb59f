"""`enhtorch.tune`, mostly on a score whose best point is known."""

import pytest
import torch
from support import small, small_batch
from torch import nn
from torch.testing import assert_close

import enhtorch
from enhtorch.metrics.registry import METRICS

GREYS = torch.tensor([0.25, 0.7]).view(2, 1, 1, 1).expand(2, 3, 32, 32)
FREE = {"steps": 60, "anchor": 0}


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.ones(()))

    def forward(self, image):
        return self.gain * image


def near_middle_grey(image):
    return 1 - (image.mean((1, 2, 3)) - 0.5).square()


def test_each_image_gets_its_best_parameters_and_the_module_stays():
    module = Gain()
    tuned = enhtorch.tune(module, GREYS, near_middle_grey, **FREE)
    assert_close(tuned.parameters["gain"], 0.5 / GREYS[:, 0, 0, 0], atol=0.03, rtol=0)
    assert_close(tuned.images, GREYS * tuned.parameters["gain"].view(2, 1, 1, 1))
    assert_close(tuned.scores_after, near_middle_grey(tuned.images))
    assert module.gain.item() == 1 and module.gain.grad is None and module.training


def test_shared_parameters_are_the_least_squares_fit():
    images = GREYS / 2
    greys = images[:, 0, 0, 0]
    tuned = enhtorch.tune(Gain(), images, near_middle_grey, shared=True, **FREE)
    assert_close(tuned.parameters["gain"], 0.5 * greys.sum() / greys.square().sum(), atol=0.05, rtol=0)


def test_a_score_may_be_better_when_lower():
    error = enhtorch.CustomMetric(lambda image: 2 - near_middle_grey(image), higher_is_better=False)
    assert_close(enhtorch.tune(Gain(), GREYS, error, **FREE).images, 0 * GREYS + 0.5, atol=0.02, rtol=0)


def test_bounds_and_the_anchor_hold_it_back():
    bounded = enhtorch.tune(Gain(), GREYS, near_middle_grey, bounds={"gain": (0.9, 1.2)}, **FREE)
    assert bounded.parameters["gain"].tolist() == pytest.approx([1.2, 0.9])
    anchored = enhtorch.tune(Gain(), GREYS, near_middle_grey, anchor=100)
    assert (anchored.parameters["gain"] - 1).abs().max() < 0.05


def test_a_gain_on_the_reduced_copy_that_fails_at_full_size_is_not_taken():
    def fickle(image):
        return image.mean((1, 2, 3)) * (1 if image.shape[2] < 32 else -1)

    tuned = enhtorch.tune(Gain(), GREYS, fickle, side=16)
    assert torch.equal(tuned.images, GREYS) and torch.equal(tuned.scores_after, tuned.scores_before)


@pytest.mark.parametrize("name", [name for name, entry in METRICS.items() if entry.needs == "nothing"])
def test_every_blind_metric_steers(name):
    with torch.inference_mode():
        tuned = enhtorch.tune(Gain(), small() // 3, name, steps=4)
    gain = float(tuned.scores_after - tuned.scores_before) * (1 if METRICS[name].higher_is_better else -1)
    assert gain >= 0 and (gain > 0) == (float(tuned.parameters["gain"]) != 1)


def test_a_network_with_buffers_is_tuned_and_left_as_it_was():
    network = nn.Sequential(nn.Conv2d(3, 3, 3, padding=1), nn.BatchNorm2d(3), nn.Sigmoid())
    before = {name: values.clone() for name, values in network.state_dict().items()}
    tuned = enhtorch.tune(network, small_batch(), lambda image: image.std((1, 2, 3)))
    assert (tuned.scores_after > tuned.scores_before).all() and tuned.parameters["0.weight"].shape[0] == 4
    assert_close(dict(network.state_dict()), before)


class Deaf(Gain):
    def forward(self, image):
        return image


@pytest.mark.parametrize(
    ("module", "options", "cause"),
    [
        (nn.Identity(), {}, "no parameter"),
        (Deaf(), {}, "depend"),
        (Gain(), {"score": "psnr"}, "blind"),
        (Gain(), {"score": lambda image: image.detach().mean((1, 2, 3))}, "no gradient"),
        (Gain(), {"bounds": {"gian": (0, 1)}}, "gian"),
        (Gain(), {"steps": -1}, "steps"),
    ],
)
def test_a_wrong_call_names_its_cause(module, options, cause):
    with pytest.raises(enhtorch.InputError, match=cause):
        enhtorch.tune(module, GREYS, **{"score": near_middle_grey} | options)


def test_boiem_climbs_any_score():
    dark = small() // 3
    tuned = enhtorch.BOIEM(score=near_middle_grey).tune(dark)
    assert_close(tuned.scores_before, near_middle_grey(dark / 255), atol=1e-3, rtol=0)
    assert tuned.scores_after > tuned.scores_before
