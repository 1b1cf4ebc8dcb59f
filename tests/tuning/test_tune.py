"""`enhtorch.tune`, mostly on a score whose best point is known."""

import weakref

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
def test_every_blind_metric_steers(name, monkeypatch):
    monkeypatch.setattr("enhtorch.tuning.search._FIT_STEPS", 0)  # So that any gain is the score's own.

    class Mix(Gain):
        def forward(self, image):
            return torch.lerp(image, noise, self.gain / 3)

    noise = torch.rand(small().shape)
    with torch.inference_mode():
        tuned = enhtorch.tune(Mix(), small(), name, steps=4, side=None, anchor=0)
    gain = float(tuned.scores_after - tuned.scores_before) * (1 if METRICS[name].higher_is_better else -1)
    assert gain > 0 and float(tuned.parameters["gain"]) != 1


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


def night(name):
    clean = small(name) / 255
    return (255 * (0.08 * clean**1.4 + 0.005 * torch.randn_like(clean)).clamp(0, 1)).round() / 255


def loves_black(image):
    return 1 - image.mean((1, 2, 3))


@pytest.mark.parametrize("score", ["biqme-tone", "biqme-plus", loves_black])
@pytest.mark.parametrize("module", [enhtorch.Levels, Gain])
def test_a_night_shot_is_lifted_whatever_the_score(score, module):
    dark = torch.cat([night(name)[..., :72, :96] for name in ("astronaut", "coffee")])
    assert (enhtorch.tune(module(), dark, score).images.mean((1, 2, 3)) > 0.14).all()


def test_no_score_leads_to_black():
    assert (enhtorch.tune(Gain(), GREYS, loves_black, **FREE).images.mean((1, 2, 3)) >= 0.15).all()


@pytest.mark.parametrize("white", [1, 0.8], ids=["page", "snow"])
def test_a_white_picture_stays_light(white):
    page = white - 0.03 * torch.rand(1, 1, 128, 128).expand(1, 3, -1, -1)
    page[..., 8::8, 10:110] = 0.1
    tuned = enhtorch.tune(enhtorch.Levels(), page, near_middle_grey)
    assert tuned.images.mean() > page.mean() - 0.02


def test_no_steps_change_nothing():
    tuned = enhtorch.tune(Gain(), GREYS / 9, near_middle_grey, steps=0)
    assert torch.equal(tuned.images, GREYS / 9) and tuned.parameters["gain"].tolist() == [1, 1]


def test_a_layer_or_a_weight_that_is_used_twice_is_tuned_once_and_left_as_it_was():
    layer, twin = Gain(), Gain()
    twin.gain = weight = layer.gain
    tuned = enhtorch.tune(nn.Sequential(layer, nn.ReLU(), layer, twin), GREYS, near_middle_grey, **FREE)
    assert layer.gain is weight is twin.gain and weight.item() == 1 and list(tuned.parameters) == ["0.gain"]
    assert_close(tuned.images, GREYS * tuned.parameters["0.gain"].view(2, 1, 1, 1) ** 3)
    assert_close(tuned.images, 0 * GREYS + 0.5, atol=0.03, rtol=0)


class Develop(nn.Module):
    """Turns radiance, packed RAW planes or a Bayer mosaic into a picture."""

    def __init__(self):
        super().__init__()
        self.log_gains = nn.Parameter(torch.zeros(3, 1, 1))

    def forward(self, raw):
        planes = nn.functional.pixel_unshuffle(raw, 2) if raw.shape[1] == 1 else raw
        light = planes[:, [0, 1, -1]] * self.log_gains.exp()
        return (light / (1 + light) + 1e-6) ** 0.45


@pytest.mark.parametrize("planes", [[0, 1, 2], [0, 1, 1, 2]])
@pytest.mark.filterwarnings("error")
def test_radiance_and_raw_planes_reach_the_module_unclipped(planes):
    radiance, module = 30 * (small() / 255)[:, planes] ** 2.2, Develop()
    tuned = enhtorch.tune(module, radiance, near_middle_grey, **FREE)
    module.log_gains.data = tuned.parameters["log_gains"][0]
    assert_close(tuned.images, module(radiance))
    assert float(tuned.images.mean()) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize("side", [64, 63])  # At an odd side, the module raises an error.
def test_a_mosaic_is_not_blended_to_grey(side):
    def neutral(image):
        return 1 - image.mean((2, 3)).std(1)

    cast = torch.tensor([0.4, 1, 1, 0.6]).view(4, 1, 1)
    mosaic = nn.functional.pixel_shuffle(cast * (small("camera")[:, :1] / 255) ** 2.2, 2)
    gains = enhtorch.tune(Develop(), mosaic, neutral, side=side, **FREE).parameters["log_gains"].exp()
    assert_close((gains / gains[:, 1]).flatten(), 1 / cast.flatten()[[0, 1, 3]], atol=0, rtol=0.15)


class Exposure(Gain):
    def forward(self, image):
        return (self.gain * image**2.2) ** (1 / 2.2)


@pytest.mark.filterwarnings("error")
def test_a_black_pixel_does_not_stop_the_search():
    holed = GREYS[:1].clone()
    holed[0, 0, 5, 5] = 0
    assert enhtorch.tune(Exposure(), holed, near_middle_grey, **FREE).images.mean() > 0.45


def test_a_gradient_that_is_not_finite_is_named():
    class Root(Gain):
        def forward(self, image):
            return (self.gain * (image > 0.5)).sqrt() / 2

    with pytest.warns(RuntimeWarning, match="gave gain a gradient that is NaN"):
        enhtorch.tune(Root(), small(), near_middle_grey, steps=1)


def test_an_output_in_another_range_is_named():
    with pytest.warns(RuntimeWarning, match=r"output of Gain spans \[63.75, 63.75\]"):
        enhtorch.tune(Gain(), 255 * GREYS, near_middle_grey, steps=1)
    with pytest.warns(RuntimeWarning, match="nearly all white.*/ 255"):
        enhtorch.tune(nn.Sequential(Gain(), nn.Hardtanh(0, 1)), small().float(), near_middle_grey, steps=1)


@pytest.mark.parametrize("shared", [False, True])
def test_only_one_images_graph_is_held_at_a_time(shared):
    def most_saved(count):
        live, most = weakref.WeakSet(), [0]

        class Saved:
            def __init__(self, tensor):
                self.tensor = tensor.detach()
                live.add(self)
                most[0] = max(most[0], sum(saved.tensor.numel() for saved in live))

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
            enhtorch.tune(Gain(), GREYS[:1].repeat(count, 1, 1, 1), near_middle_grey, 2, shared)
        return most[0]

    assert most_saved(3) == most_saved(1) > 0


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.filterwarnings("error")
def test_an_image_with_a_nan_spoils_no_other(shared):
    images = torch.cat([GREYS[:1], torch.nan * GREYS[:1]])
    tuned = enhtorch.tune(Gain(), images, near_middle_grey, shared=shared, **FREE)
    assert float(tuned.images[0].mean()) == pytest.approx(0.5, abs=0.02) and tuned.scores_after[1].isnan()
