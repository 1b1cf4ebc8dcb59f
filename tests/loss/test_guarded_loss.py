"""What sets GuardedLoss apart from the other losses: no score can lead it to a bad picture."""

import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import gradient, psnr, small, small_batch
from torch import nn
from torch.nn import functional as F
from torch.testing import assert_close

import enhtorch
from enhtorch import GuardedLoss
from enhtorch.loss.limited_gradient import with_limited_gradient

PHOTOS = small_batch() / 255
TARGETS = 0.15 + 0.7 * F.avg_pool2d(PHOTOS, 4)
SCORES = {
    "texture": lambda x: x.diff(dim=3).abs().mean((1, 2, 3)),
    "green": lambda x: (x[:, 1] - x.mean(1)).mean((1, 2)),
    "brightness": lambda x: x.mean((1, 2, 3)),
    "one pixel": lambda x: x[:, 0, 3, 5] - x[:, 2, 9, 9],
    "ripples": lambda x: (40 * x).sin().mean((1, 2, 3)),
}


def chroma(images):
    return images - images.mean(1, keepdim=True)


def rms(values):
    return values.square().mean((1, 2, 3)).sqrt()


def free_pixels(loss, target, steps=150):
    """Momentum without Adam's scaling of each pixel, so that the pixels end where the loss is least."""
    pixels = torch.rand_like(target).requires_grad_()
    optimiser = torch.optim.SGD([pixels], 0.02 * target.numel(), momentum=0.7)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.01 ** (1 / steps))
    for _ in range(steps):
        optimiser.zero_grad()
        loss(pixels, target=target).backward()
        optimiser.step()
        schedule.step()
    return pixels.detach()


@pytest.mark.filterwarnings("ignore:a float output")
@settings(max_examples=12)
@given(
    st.sampled_from(sorted(SCORES)), st.sampled_from([-1, 1]), st.floats(-3, 9), st.sampled_from([0.03, 0.12])
)
def test_no_score_moves_free_pixels_beyond_the_reach_or_turns_a_hue(name, sign, exponent, reach):
    torch.manual_seed(0)
    best = free_pixels(GuardedLoss(lambda x: sign * 10**exponent * SCORES[name](x), reach=reach), TARGETS)
    assert (rms(best - TARGETS) < reach + 0.003).all()
    is_coloured = chroma(TARGETS).norm(dim=1) > 0.05
    turns = F.cosine_similarity(chroma(best), chroma(TARGETS))[is_coloured].clamp_max(1).acos().rad2deg()
    assert turns.mean() < 1
    for ours, theirs in zip(best.mean(1).flatten(1), TARGETS.mean(1).flatten(1)):
        assert ours[theirs.argsort()].diff().min() > -0.01  # The order of the greys is kept.


@pytest.mark.filterwarnings("ignore:a float output")
@given(st.integers(0, 10**6), st.floats(0.01, 30))
def test_whatever_the_output_the_score_sees_a_clean_picture_within_reach(seed, size):
    torch.manual_seed(seed)
    seen, curve = [], torch.randn(3, 4, 3, 1, 1)
    loss = GuardedLoss(lambda x: seen.append(x) or x.mean((1, 2, 3)))
    loss(size * (curve[0] + curve[1] * TARGETS**2 + curve[2] * torch.randn_like(TARGETS)), target=TARGETS)
    assert (rms(seen[0] - TARGETS) <= loss.reach + 1e-4).all()
    is_unclipped = ((seen[0] > 0) & (seen[0] < 1)).all(1)
    assert torch.linalg.cross(chroma(seen[0]), chroma(TARGETS), dim=1).norm(dim=1)[is_unclipped].max() < 1e-5


@pytest.mark.filterwarnings("ignore:a float output")
def test_a_score_does_move_the_best_output():
    for sign in (-1, 1):
        best = free_pixels(GuardedLoss(lambda x, sign=sign: sign * SCORES["brightness"](x)), TARGETS)
        assert (sign * (best - TARGETS).mean((1, 2, 3)) > 0.08).all()
    lower = enhtorch.CustomMetric(SCORES["brightness"], higher_is_better=False)
    assert free_pixels(GuardedLoss(lower), TARGETS).mean() < TARGETS.mean() - 0.08
    assert psnr(free_pixels(GuardedLoss(None), TARGETS), TARGETS) > 50


def test_the_fit_is_numpys_least_squares(device):
    target, grey = PHOTOS[:1], PHOTOS[:1].mean(1, keepdim=True)
    output = grey**0.8 + 1.2 * chroma(target) + 0.02 * torch.randn_like(target)
    curve = np.polyval(np.polyfit(grey.flatten(), output.mean(1).flatten(), 3), grey.numpy())
    fit = torch.tensor(curve).float() + 1.2 * chroma(target)
    parts = GuardedLoss(None).parts(output.to(device), target=target.to(device))
    assert float(parts["target"]) == pytest.approx(float(rms(fit - target)), rel=0.02)
    assert float(parts["residual"]) == pytest.approx(float((output - fit).abs().mean()) - 1e-3, rel=0.02)


def test_the_gradient_is_that_of_the_value():
    loss, output = (
        GuardedLoss(lambda x: x.std((1, 2, 3)) / 9),
        TARGETS**0.9 + 0.03 * torch.randn_like(TARGETS),
    )
    gradients = gradient(lambda x: loss(x, target=TARGETS), output)
    for step in (TARGETS**2, chroma(TARGETS), gradients.sign()):
        change = loss(output + 1e-3 * step, target=TARGETS) - loss(output - 1e-3 * step, target=TARGETS)
        assert float(change / 2e-3) == pytest.approx(float((gradients * step).sum()), rel=0.03, abs=2e-4)


@pytest.mark.parametrize("factor", [1e-4, 1, 65536])
def test_the_scores_gradient_is_limited_for_each_image_whatever_scales_the_loss(factor):
    slopes = torch.tensor([[0.3, 0.4], [300.0, 400.0], [torch.nan, 0]])
    limited = gradient(lambda x: factor * with_limited_gradient(lambda y: (slopes * y).sum(1), x, 5), slopes)
    assert_close(limited / factor, torch.tensor([[0.3, 0.4], [3, 4], [0, 0]]))


def test_the_target_is_the_enhancers_result():
    loss, output = GuardedLoss("biqme", enhancer=lambda x: x.sqrt_()), PHOTOS**0.7
    assert_close(loss.repair(PHOTOS[0]), PHOTOS[0].sqrt())
    assert_close(loss(output, PHOTOS), loss(output, PHOTOS, target=PHOTOS.sqrt()))
    assert_close(GuardedLoss(None).repair(PHOTOS), enhtorch.AutoEnhance()(PHOTOS), atol=0.02, rtol=0)


@pytest.mark.parametrize("level", [0.03, 0.1])
def test_a_nearly_black_room_with_a_window_is_lifted(level):
    room = level * small("motorcycle", 2) / 255
    room[..., 20:60, 30:70] = 0.6 + 0.3 * torch.linspace(0, 1, 40)
    target = GuardedLoss(None).repair(room)
    assert target.mean() > 0.22 and chroma(target).abs().mean() > 0.01


def test_a_night_scene_is_lifted_and_what_its_lamps_light_is_not_burnt_out():
    scene = 0.02 * small("motorcycle", 2) / 255
    scene[..., 60:188, 100:228] = small() / 255
    target = GuardedLoss(None).repair(scene)
    assert target[..., :50, :].mean() > 0.12 and (target.amin(1) > 0.98).float().mean() < 0.005


def test_weights_of_a_users_enhancer_and_score_stay_outside():
    class Judge(enhtorch.Metric):
        needs = "nothing"

        def __init__(self):
            super().__init__()
            self.scale = nn.Parameter(torch.ones(()))

        def forward(self, image):
            return self.scale * image.mean((1, 2, 3))

    style = enhtorch.Levels(gain=2)
    loss = GuardedLoss(Judge(), style).half()
    loss(PHOTOS.clone().requires_grad_(), PHOTOS / 2).backward()
    assert not loss.state_dict() and style.log_gain.grad is None and style.log_gain.dtype == torch.float32


def test_a_metric_that_waits_for_the_device_gets_a_twin_that_does_not():
    metric = enhtorch.BIQMEPlus(ignore_bars=True)
    loss = GuardedLoss(metric)
    assert metric.validate and metric.ignore_bars and not (loss.metric.validate or loss.metric.ignore_bars)


def test_no_score_needs_no_backbone(monkeypatch):
    monkeypatch.setenv("ENHTORCH_BACKBONE", "nowhere")
    assert GuardedLoss(None)(PHOTOS, PHOTOS / 4).isfinite()


@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_repair_works_in_a_loaders_workers(context):
    loss, dark = GuardedLoss("biqme"), PHOTOS[:2] / 4
    expected = loss.repair(dark)
    loader = torch.utils.data.DataLoader(
        dark, None, collate_fn=loss.repair, num_workers=1, multiprocessing_context=context
    )
    assert_close(torch.stack(list(loader)), expected, atol=2e-3, rtol=0)


@pytest.mark.parametrize(("low", "high"), [(-1, 1), (0, 255)])
@pytest.mark.filterwarnings("error")
def test_another_data_range_gives_the_same_loss(low, high):
    def scaled(images):
        return low + (high - low) * images

    loss, source = GuardedLoss("biqme", data_range=(low, high)), (small_batch() // 3)
    expected = GuardedLoss("biqme")(PHOTOS, source)
    for given_source in (source, scaled(source / 255)):
        target = loss.repair(given_source)
        assert_close(loss(scaled(PHOTOS), given_source), expected, atol=1e-3, rtol=0)
        assert_close(loss(scaled(PHOTOS), given_source, target=target), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("score", [None, "biqme"])
@pytest.mark.parametrize("step", [1, 2])
def test_hidden_pixels_have_no_effect(score, step):
    mask = torch.ones(4, 1, 72, 96, dtype=torch.bool)
    mask[..., 64:] = False
    loss, source = GuardedLoss(score), F.avg_pool2d(PHOTOS, step) / 3
    spoilt = torch.where(mask, PHOTOS, torch.nan), torch.where(mask[..., ::step, ::step], source, 1)
    assert_close(loss(*spoilt, mask=mask), loss(PHOTOS, source, mask=mask))
    gradients = gradient(lambda x: loss(x, spoilt[1], mask=mask), spoilt[0])
    assert not gradients[..., 64:].any() and gradients[..., :48].all() and gradients.isfinite().all()
    assert gradient(lambda x: loss(x, source, mask=0 * mask), PHOTOS).abs().max() == 0


def test_a_mask_is_like_a_crop():
    mask, loss, target = torch.zeros(1, 1, 72, 96), GuardedLoss(None), PHOTOS.flip(3)
    mask[..., :40] = 255
    assert_close(loss(PHOTOS, target=target, mask=mask), loss(PHOTOS[..., :40], target=target[..., :40]))


def test_a_smaller_target_leaves_the_finer_detail_free():
    loss = GuardedLoss(None)
    reduced = F.interpolate(PHOTOS, scale_factor=0.5, mode="bicubic", antialias=True).clamp(0, 1)
    blurred = F.interpolate(reduced, scale_factor=2, mode="bicubic")
    assert loss(PHOTOS, target=reduced) < 1e-3 < loss(blurred, target=reduced)
    assert loss(reduced, target=PHOTOS) < 1e-3 and loss(PHOTOS / 2, target=reduced) > 0.1


@pytest.mark.parametrize(("ours", "theirs"), [(1, 1), (1, 3), (3, 1)])
def test_grey_and_colour_can_be_mixed(ours, theirs):
    grey = PHOTOS.mean(1, keepdim=True)
    output, target = grey.expand(-1, ours, -1, -1), PHOTOS if theirs == 3 else grey
    assert GuardedLoss(None)(output, target=target) < 1e-4
    assert gradient(GuardedLoss("biqme"), output, target).isfinite().all()


def test_a_pickle_gives_the_same_loss():
    loss = GuardedLoss("biqme", enhtorch.Levels(gain=2), reach=0.05)
    assert pickle.loads(pickle.dumps(loss))(PHOTOS, PHOTOS / 3) == loss(PHOTOS, PHOTOS / 3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: GuardedLoss("psnr"), "blind"),
        (lambda: GuardedLoss(None, reach=0), "reach"),
        (lambda: GuardedLoss(None, data_range=255), "data_range"),
        (lambda: GuardedLoss(None, data_range=(1, 0)), "data_range"),
        (lambda: GuardedLoss(None, enhtorch.AutoEnhance), "enhancer"),
        (lambda: GuardedLoss(None)(PHOTOS), "source"),
        (lambda: GuardedLoss(None)(PHOTOS, target=PHOTOS[:2]), "target holds 2"),
        (lambda: GuardedLoss(None)(PHOTOS, PHOTOS, mask=PHOTOS[..., :90]), "mask is 90x72"),
        (lambda: GuardedLoss(None, lambda x: x[:1])(PHOTOS, PHOTOS), "one image for each"),
        (lambda: GuardedLoss(None, lambda x: x.numpy())(PHOTOS, PHOTOS), "enhancer's result"),
        (lambda: gradient(GuardedLoss(lambda x: x.detach().mean((1, 2, 3))), PHOTOS, PHOTOS), "no gradient"),
    ],
)
def test_a_wrong_call_names_its_cause(call, cause):
    with pytest.raises(enhtorch.InputError, match=cause):
        call()
