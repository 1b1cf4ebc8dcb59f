import functools

import pytest
import torch
from support import gradient, psnr, small, small_batch
from torch import nn
from torch.testing import assert_close

import enhtorch
from enhtorch import BIQMELoss, BIQMEPlusLoss, GuardedLoss
from enhtorch.ops.backend import general_path

PHOTOS = small_batch() / 255
CROPS = PHOTOS[:2, :, :40, :48]
AWKWARD = {
    "black": CROPS * 0,
    "white": CROPS * 0 + 1,
    "flat": CROPS * 0 + 0.5,
    "grey": CROPS[:, :1],
    "saturated": CROPS.round(),
    "out of range": 3 * CROPS - 1,
    "far out": 1e4 * CROPS,
    "tiny": CROPS[..., :16, :17],
}


def steady_deep_loss(**options):
    return enhtorch.BIQMEDeepLoss(**options).eval()


RELEASED = [BIQMELoss, BIQMEPlusLoss, steady_deep_loss]


def guarded_biqme(**options):
    return GuardedLoss("biqme", **options)


def guarded_without_score(**options):
    return GuardedLoss(None, **options)


@pytest.fixture(params=[*RELEASED, GuardedLoss, guarded_biqme, guarded_without_score])
def kind(request):
    return request.param


def test_without_a_source_it_is_one_minus_the_score(device):
    images = PHOTOS.to(device)
    each = 1 - enhtorch.BIQME()(images)
    for reduction, expected in (("none", each), ("mean", each.mean()), ("sum", each.sum())):
        assert_close(BIQMELoss(reduction=reduction)(images), expected)


def test_a_good_score_earns_nothing_more():
    scores = enhtorch.BIQME()(PHOTOS)
    criterion = BIQMELoss(good_score=float(scores.mean()), reduction="none")
    assert_close(criterion(PHOTOS), 1 - scores.clamp_max(scores.mean()))
    assert torch.equal(gradient(criterion, PHOTOS).flatten(1).any(1), scores < scores.mean())


def test_each_term_answers_its_own_change(device):
    source = PHOTOS.to(device)
    criterion = BIQMELoss(colour_weight=1, structure_weight=1, range_weight=1)
    darker, swapped, mirrored = (
        criterion.parts(x, source) for x in (0.7 * source, source.flip(1), source.flip(3))
    )
    assert darker["colour"] < 0.001 and darker["structure"] < 0.01 and darker["range"] == 0
    assert swapped["colour"] > 0.1 and swapped["structure"] < 0.001
    assert mirrored["structure"] > 0.5
    assert float(criterion.parts(source * 0 + 1.25)["range"]) == pytest.approx(0.25)
    assert_close(sum(swapped.values()), criterion(source.flip(1), source))


def test_the_plus_loss_is_the_log_of_the_score_and_its_parts_add_up():
    criterion = BIQMEPlusLoss(quality_weight=1, reduction="none")
    assert_close(criterion(PHOTOS), -enhtorch.BIQMEPlus()(PHOTOS).log(), atol=1e-5, rtol=1e-4)
    assert_close(sum(criterion.parts(PHOTOS, PHOTOS / 4).values()), criterion(PHOTOS, PHOTOS / 4))


def test_the_plus_loss_does_not_reward_keeping_noise():
    clean = small("coffee", 2) / 255
    source = (clean / 8 + 0.01 * torch.randn_like(clean)).clamp(0, 1)
    criterion = BIQMEPlusLoss()
    noisy, good = (criterion.parts(x, source) for x in ((8 * source).clamp(0, 1), clean))
    assert all(good[name] < noisy[name] for name in ("quality", "colour", "structure"))


@pytest.mark.parametrize("spoil", [lambda x: x / 6, lambda x: 0.4 + 0.4 * x, lambda x: 0.5 * x**1.6])
def test_the_plus_loss_prefers_the_original_to_dark_hazy_and_dull_input(spoil):
    criterion, source = BIQMEPlusLoss(reduction="none"), spoil(PHOTOS)
    assert (criterion(PHOTOS, source) < criterion(source, source)).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", AWKWARD)
def test_value_and_gradient_are_finite(kind, name, dtype, device):
    output, criterion = AWKWARD[name].to(device, dtype), kind()
    outputs, sources = torch.cat([output, output]), torch.cat([output, torch.rand_like(output)])
    with torch.autocast(device.type, torch.bfloat16):
        if kind in RELEASED:
            calls = [(output, {}), (outputs, {"source": sources})]
        else:  # The target has no gradient, so it is made only once.
            calls = [(outputs, {"source": sources, "target": criterion.repair(sources)})]
        for images, given in calls:
            loss = functools.partial(criterion, **given)
            assert loss(images).isfinite()
            assert gradient(loss, images).isfinite().all()


def test_black_and_white_pixels_can_move(kind, device):
    output = PHOTOS.round().to(device)
    source = None if kind in RELEASED else PHOTOS.to(device)
    assert (gradient(kind(), output, source) != 0).float().mean() > 0.9


def test_outputs_out_of_range_are_pulled_back(kind, device):
    source = PHOTOS.to(device)
    assert (gradient(kind(), source + 1.5, source) > 0).all()
    assert (gradient(kind(), source - 1.5, source) < 0).all()


@pytest.mark.parametrize("channels", [1, 3])
def test_both_paths_agree(kind, channels):
    output, source = 1.2 * PHOTOS[:, :channels] - 0.1, PHOTOS**2
    criterion = kind(reduction="none")
    value, gradients = criterion(output, source), gradient(criterion, output, source)
    with general_path():
        assert_close(criterion(output, source), value, atol=1e-4, rtol=0)
        assert (gradient(criterion, output, source) - gradients).norm() < 0.02 * gradients.norm()


def test_it_adds_nothing_to_its_owner(kind):
    model = nn.ModuleDict({"network": nn.Linear(1, 1, bias=False), "loss": kind()})
    expected = model["loss"](PHOTOS, PHOTOS / 2)
    assert list(model.state_dict()) == ["network.weight"] and len(list(model.parameters())) == 1
    assert model.half()["loss"](PHOTOS, PHOTOS / 2) == expected


def test_it_follows_the_device_and_reads_nothing_back(kind):
    images = torch.empty(2, 3, 40, 50, device="meta")
    assert gradient(kind().to("meta"), images, images).shape == images.shape


def test_it_trains_after_a_first_call_under_inference_mode(kind, device):
    images = torch.rand(1, 3, 37, 59, device=device)  # A size that no cache has seen.
    with torch.inference_mode():
        criterion = kind()
        criterion(images, images)
    assert gradient(criterion, images, images).any()


@pytest.mark.parametrize("kind", RELEASED)
def test_a_new_weight_takes_effect(kind):
    criterion, output = kind(), PHOTOS.flip(3)
    before = criterion.parts(output, PHOTOS)["structure"]
    criterion.structure_weight *= 2
    assert_close(criterion.parts(output, PHOTOS)["structure"], 2 * before)
    criterion.part_weights["structure"] = 0
    assert criterion.structure_weight == criterion.parts(output, PHOTOS)["structure"] == 0
    with pytest.raises(enhtorch.InputError, match="structure_weight must not be negative"):
        criterion.structure_weight = -1


def test_a_weight_that_it_lacks_is_named(kind):
    criterion = kind()
    with pytest.warns(UserWarning, match="color_weight has no effect .* range_weight"):
        criterion.color_weight = 0
    criterion.part_weights["color"] = 0
    with pytest.warns(UserWarning, match="color has no effect"):
        criterion(PHOTOS, PHOTOS)


@pytest.mark.filterwarnings("error")
def test_a_subclass_may_have_weights_of_its_own():
    class WithL1(BIQMELoss):
        def forward(self, output, source):
            return super().forward(output, source) + self.l1_weight * (output - source).abs().mean()

    criterion = WithL1()
    criterion.l1_weight = 2
    assert criterion(PHOTOS, PHOTOS / 2) > BIQMELoss()(PHOTOS, PHOTOS / 2)


@pytest.mark.parametrize("output", [2 * PHOTOS - 1, 255 * PHOTOS], ids=["signed", "bytes"])
def test_an_output_in_another_range_is_named(kind, output):
    with pytest.warns(RuntimeWarning, match=r"output must lie in \[0, 1\]"):
        kind()(output, PHOTOS)


@pytest.mark.filterwarnings("error")
def test_a_few_values_that_overshoot_are_no_other_range(kind):
    output = PHOTOS.clone()
    output[..., :4, :4], output[..., -4:, -4:] = 9, -2
    assert kind()(output, PHOTOS).isfinite()


def test_it_can_be_built_where_accelerate_makes_empty_weights(kind):
    from accelerate import init_empty_weights

    with init_empty_weights():
        criterion = kind()
    assert criterion(PHOTOS, PHOTOS / 3) == kind()(PHOTOS, PHOTOS / 3)


@pytest.mark.parametrize("kind", RELEASED)
def test_black_is_the_worst_that_can_be_made_of_a_night_shot(kind):
    night = (0.08 * PHOTOS**1.4 + 0.005 * torch.randn_like(PHOTOS)).clamp(0, 1)
    for source in (None, night):
        values = torch.stack([kind(reduction="none")(gain * night, source) for gain in (0, 0.1, 0.3, 1, 3)])
        assert (values[0] > values[1:]).all() and (values[1] > values[3]).all()


def test_wrong_arguments_are_named(kind):
    with pytest.raises(enhtorch.InputError, match="reduction"):
        kind(reduction="average")
    with pytest.raises(enhtorch.InputError, match="source holds 2 images"):
        kind()(PHOTOS, PHOTOS[:2])


@pytest.mark.parametrize("kind", RELEASED)
def test_a_source_of_another_size_is_refused(kind):
    with pytest.raises(enhtorch.InputError, match="source is 90x72"):
        kind()(PHOTOS, PHOTOS[..., :90])


# The stand-in backbone cannot teach.
@pytest.mark.parametrize("kind", [BIQMELoss, BIQMEPlusLoss, guarded_without_score])
def test_a_network_learns_to_restore_an_unseen_dark_photo(kind):
    network, dark = nn.Conv2d(3, 3, 3, padding=1, padding_mode="replicate"), 0.5 * PHOTOS**1.5
    for parameter in network.parameters():
        nn.init.zeros_(parameter)
    optimiser, criterion = torch.optim.Adam(network.parameters(), 2e-3), kind()
    for _ in range(80):
        optimiser.zero_grad()
        criterion(dark + network(dark), dark).backward()
        optimiser.step()
    original = small("camera") / 255
    unseen = 0.5 * original**1.5
    assert psnr((unseen + network(unseen)).detach().clamp(0, 1), original) > psnr(unseen, original) + 4


def test_a_source_can_be_repaired_beforehand():
    loss, source = enhtorch.BIQMEPlusLoss(), small_batch() / 1200
    repaired = torch.stack([loss.repair(image) for image in source])
    torch.testing.assert_close(loss.parts(2 * source, repaired=repaired), loss.parts(2 * source, source))
    assert repaired.mean() > 2.5 * source.mean()
    with pytest.raises(enhtorch.InputError, match="not both"):
        loss(source, source, repaired=repaired)


def test_the_tone_guard_reads_the_mean_of_the_channels_in_blocks():
    grey = torch.full((1, 3, 32, 32), 0.5)
    redder, striped = grey.clone(), grey.clone()
    redder[:, 0] += 0.3
    striped[..., ::2], striped[..., 1::2] = 0.3, 0.7
    tones = [BIQMEPlusLoss(tone_weight=1).parts(x, repaired=grey)["tone"] for x in (redder, striped)]
    assert_close(torch.stack(tones), torch.tensor([0.1**2, 0]))
