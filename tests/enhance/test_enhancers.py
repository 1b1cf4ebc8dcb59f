import numpy as np
import pytest
import torch
from skimage.color import rgb2hsv
from support import byte, gradient, photo, psnr, small, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.distortions import transfer
from enhtorch.enhance import curves
from enhtorch.enhance.rice import sigmoid_curve
from enhtorch.functional import agcwd, rice

PHOTOS = small_batch() / 255
DARK = 0.6 * PHOTOS**2
LEVELS = torch.arange(256, dtype=torch.float64)
CURVES = pytest.mark.parametrize(("function", "count"), [(agcwd, 1), (rice, 2)])
TUNERS = pytest.mark.parametrize(
    ("kind", "method"),
    [(kind, m) for kind in (enhtorch.BOIEM, enhtorch.ROHIM) for m in ("gradient", "paper")],
)


@pytest.mark.parametrize(
    ("curve", "parameters", "points"),
    [
        (transfer.gamma, (2,), {0: 0, 51: 10.2, 255: 255}),
        (transfer.cubic, (12,), {0: 0, 12: 25, 255: 255}),
        (transfer.logistic, (8,), {0: 0, 25: 8, 230: 247, 255: 255}),
        (transfer.compound, (10, 12), {15: 12, 250: 255}),
        (transfer.arc_darken, (0,), {0: 0, 153: 51, 255: 255}),
        (transfer.arc_brighten, (0,), {0: 0, 102: 204, 255: 255}),
    ],
)
def test_transfer_curves_pass_through_their_points(curve, parameters, points):
    assert curve(LEVELS, *parameters)[list(points)].tolist() == pytest.approx(list(points.values()), abs=1e-6)


@pytest.mark.parametrize("i", range(1, 8))
def test_rices_sigmoid_passes_through_its_four_points(i):
    curve = sigmoid_curve((32 * i - 5 == LEVELS).float()[None])[0]
    assert curve[[0, 25, 32 * i, 255]].tolist() == pytest.approx([0, 12, 32 * i, 255], abs=0.05)


def test_rice_runs_from_the_identity_to_equalisation():
    image = small("camera")[:, :1] / 255
    assert psnr(rice(image, 0, 0), image) > 50
    quantiles = rice(image, 1e3, 0).quantile(torch.tensor([0.25, 0.5, 0.75]))
    assert quantiles.tolist() == pytest.approx([0.25, 0.5, 0.75], abs=0.02)


@CURVES
def test_hue_and_saturation_are_kept(function, count):
    image = 0.05 + 0.5 * PHOTOS[:1]
    before, after = (rgb2hsv(x[0].permute(1, 2, 0).numpy()) for x in (image, function(image)))
    coloured = (before[..., 1] > 0.05) & (after[..., 2] > 0.01)
    assert np.abs(np.sin(np.pi * (before - after)[coloured][:, :2])).max() < 1e-3
    assert np.abs(before - after)[..., 2].mean() > 0.05


@CURVES
def test_each_image_takes_its_own_parameters(function, count, device):
    images, values = DARK.to(device), torch.tensor([0.1, 0.4, 1.0, 2.0], device=device)
    singles = [function(image[None], *[float(value)] * count) for image, value in zip(images, values)]
    assert_close(function(images, *[values] * count), torch.cat(singles), atol=1e-4, rtol=0)
    with pytest.raises(enhtorch.InputError, match=r"lambda_. must be a number or have shape \(4,\)"):
        function(images, values[:3])
    with pytest.raises(enhtorch.InputError, match="at least 0"):
        function(images, -1.0)


@CURVES
def test_gradients_predict_changes(function, count):
    def measure(image, value):
        return function(image, *[value] * count, validate=False).square().mean((1, 2, 3))

    image, value = 0.05 + DARK, torch.full((4,), 0.5)
    real = (measure(image, value + 0.02) - measure(image, value - 0.02)) / 0.04
    assert_close(gradient(lambda v: measure(image, v), value), real, rtol=0.05, atol=1e-3)
    image = image + (torch.rand_like(image) - 0.5) / 255
    steps, slopes = (
        ((image - 0.2) / 20, image * 0 + 0.01, image * (1 - image) / 10),
        gradient(measure, image, value),
    )
    real = torch.cat([(measure(image + step, value) - measure(image - step, value)) / 2 for step in steps])
    assert (torch.cat([(slopes * step).sum((1, 2, 3)) for step in steps]) - real).norm() < 0.35 * real.norm()


@pytest.mark.parametrize("name", ["AGCWD", "RICE", "Denoise", "WhiteBalance", "Levels", "LiftShadows"])
def test_layers_learn_and_stay_finite_on_flat_images(name, device):
    layer = getattr(enhtorch, name)().to(device)
    flat = torch.tensor([0, 0.5, 1, 1.5])[:, None, None, None].expand_as(DARK)
    images = torch.cat([DARK, flat]).to(device).requires_grad_()
    enhanced = layer(images)
    enhanced.square().sum().backward()
    assert enhanced.min() >= 0 and enhanced.max() <= 1 and images.grad.isfinite().all()
    assert all(p.grad.isfinite() and p.grad != 0 for p in layer.parameters())


@TUNERS
def test_tuners_gain_and_report_the_truth(kind, method, device):
    images, tuner = DARK[:2].to(device), kind(method)
    with torch.inference_mode():
        tuned = tuner.tune(images.clone())
    reference = [images] * (kind is enhtorch.ROHIM)
    assert_close(tuned.scores_before, tuner.metric(images, *reference), atol=1e-4, rtol=0)
    assert_close(tuned.scores_after, tuner.metric(tuned.images, *reference), atol=2e-3, rtol=0)
    assert (tuner.metric(tuned.images, *reference) > tuner.metric(images, *reference)).all()
    assert tuned.images.mean() > images.mean()
    assert tuned.curves.diff().max() <= tuner.max_slope + 1e-3 and tuned.curves.diff().min() >= -1e-3
    assert {values.shape for values in tuned.parameters.values()} == {(2,)}


@TUNERS
def test_flat_images_come_back_finite(kind, method):
    flat = torch.tensor([0, 0.5, 1])[:, None, None, None].expand(3, 1, 16, 20)
    assert kind(method, steps=2)(flat).isfinite().all()


@pytest.mark.parametrize("kind", [enhtorch.BOIEM, enhtorch.ROHIM])
def test_a_gpu_tries_its_starts_in_one_batch_with_the_same_result(kind, monkeypatch):
    tuner, sizes = kind(steps=0), []
    expected = tuner(DARK[:2])
    monkeypatch.setattr("enhtorch.enhance.tuner.points_at_once", lambda images: 8)
    tuner.metric.register_forward_pre_hook(lambda module, inputs: sizes.append(len(inputs[0])))
    assert_close(tuner(DARK[:2]), expected, atol=1e-4, rtol=0)
    assert max(sizes) == 2 * (8 if kind is enhtorch.BOIEM else 3)


def test_the_papers_search_takes_six_evaluations():
    tuner, calls = enhtorch.BOIEM("paper"), []
    tuner.metric.register_forward_hook(lambda *call: calls.append(call))
    tuner(DARK[:1])
    assert len(calls) == 1 + 6  # The first is the input's own score.


def test_the_gradient_beats_the_papers_search_and_restores_dark_photos():
    ours, paper = (enhtorch.BOIEM(method, None).tune(DARK) for method in ("gradient", "paper"))
    gains = enhtorch.BIQME()(ours.images) - enhtorch.BIQME()(paper.images)
    assert gains.min() >= -1e-3 and gains.mean() > 0.01
    assert psnr(enhtorch.BOIEM()(DARK), PHOTOS) > psnr(DARK, PHOTOS) + 4


def test_a_good_photo_is_left_nearly_alone():
    image = photo("coffee") / 255
    tuned = enhtorch.BOIEM().tune(image)
    assert psnr(tuned.images, image) > 27 and enhtorch.BIQME()(tuned.images) >= enhtorch.BIQME()(image)


def test_a_large_photo_is_tuned_small_and_keeps_its_detail():
    image, sizes = byte(photo("camera") * 0.4), set()
    tuner = enhtorch.BOIEM(tune_pixels=64 * 64, steps=2)
    tuner.metric.register_forward_pre_hook(lambda module, inputs: sizes.add(inputs[0].shape[2:]))
    tuned = tuner.tune(image)
    assert sizes == {(64, 64)}
    assert_close(tuned.images, tuned.curves[0][image.long()] / 255, atol=1e-4, rtol=0)


def test_a_limited_curve_is_unchanged_where_it_was_gentle():
    gentle, step = (255 * (LEVELS / 255) ** 1.5).float()[None], 255.0 * (LEVELS > 127)[None]
    assert_close(curves.limit_slope(gentle, 2), gentle)
    assert curves.limit_slope(step, 2).diff().max() <= 2


@pytest.mark.parametrize("options", [{"method": "grid"}, {"max_slope": 0.5}, {"steps": -1}])
def test_wrong_arguments_are_named(options):
    with pytest.raises(enhtorch.InputError, match=next(iter(options))):
        enhtorch.BOIEM(**options)
