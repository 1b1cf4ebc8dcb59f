import pytest
import torch
from support import gradient, psnr, small, small_batch
from torch import nn
from torch.testing import assert_close

import enhtorch
from enhtorch import BIQMELoss
from enhtorch.ops.backend import general_path

PHOTOS = small_batch() / 255
AWKWARD = {
    "black": PHOTOS * 0,
    "white": PHOTOS * 0 + 1,
    "flat": PHOTOS * 0 + 0.5,
    "grey": PHOTOS[:, :1],
    "saturated": PHOTOS.round(),
    "out of range": 3 * PHOTOS - 1,
    "far out": 1e4 * PHOTOS,
    "tiny": PHOTOS[..., :16, :17],
}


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


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", AWKWARD)
def test_value_and_gradient_are_finite(name, dtype, device):
    output = AWKWARD[name].to(device, dtype)
    for source in (None, output, torch.rand_like(output)):
        with torch.autocast(device.type, torch.bfloat16):
            assert BIQMELoss()(output, source).isfinite()
            assert gradient(BIQMELoss(), output, source).isfinite().all()


def test_black_and_white_pixels_can_move(device):
    output = PHOTOS.round().to(device)
    assert (gradient(BIQMELoss(), output) != 0).float().mean() > 0.9


def test_outputs_out_of_range_are_pulled_back(device):
    source = PHOTOS.to(device)
    assert (gradient(BIQMELoss(), source + 1.5, source) > 0).all()
    assert (gradient(BIQMELoss(), source - 1.5, source) < 0).all()


@pytest.mark.parametrize("channels", [1, 3])
def test_both_paths_agree(channels):
    output, source = 1.2 * PHOTOS[:, :channels] - 0.1, PHOTOS**2
    criterion = BIQMELoss(reduction="none")
    value, slopes = criterion(output, source), gradient(criterion, output, source)
    with general_path():
        assert_close(criterion(output, source), value, atol=1e-4, rtol=0)
        assert (gradient(criterion, output, source) - slopes).norm() < 0.02 * slopes.norm()


def test_it_adds_nothing_to_its_owner():
    model = nn.ModuleDict({"network": nn.Linear(1, 1, bias=False), "loss": BIQMELoss()})
    expected = model["loss"](PHOTOS)
    assert list(model.state_dict()) == ["network.weight"] and len(list(model.parameters())) == 1
    assert model.half()["loss"](PHOTOS) == expected


def test_it_follows_the_device_and_reads_nothing_back():
    images = torch.empty(2, 3, 40, 50, device="meta")
    assert gradient(BIQMELoss().to("meta"), images, images).shape == images.shape


def test_it_trains_after_a_first_call_under_inference_mode(device):
    images = torch.rand(1, 3, 37, 59, device=device)  # A size that no cache has seen.
    with torch.inference_mode():
        criterion = BIQMELoss()
        criterion(images, images)
    assert gradient(criterion, images, images).any()


def test_wrong_arguments_are_named():
    with pytest.raises(enhtorch.InputError, match="reduction"):
        BIQMELoss(reduction="average")
    with pytest.raises(enhtorch.InputError, match="source is 90x72"):
        BIQMELoss()(PHOTOS, PHOTOS[..., :90])


def test_a_network_learns_to_restore_an_unseen_dark_photo():
    network, dark = nn.Conv2d(3, 3, 3, padding=1, padding_mode="replicate"), 0.5 * PHOTOS**1.5
    for parameter in network.parameters():
        nn.init.zeros_(parameter)
    optimiser, criterion = torch.optim.Adam(network.parameters(), 2e-3), BIQMELoss()
    for _ in range(80):
        optimiser.zero_grad()
        criterion(dark + network(dark), dark).backward()
        optimiser.step()
    original = small("camera") / 255
    unseen = 0.5 * original**1.5
    assert psnr((unseen + network(unseen)).detach().clamp(0, 1), original) > psnr(unseen, original) + 4
