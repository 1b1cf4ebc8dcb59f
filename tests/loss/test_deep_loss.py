"""What sets BIQMEDeepLoss apart from the other losses. It runs on the stand-in backbone."""

import pytest
import torch
from support import gradient, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.loss.guards import hue_change

PHOTOS = small_batch() / 255


def test_in_eval_mode_it_is_the_scores_logit_and_draws_nothing():
    loss, state = enhtorch.BIQMEDeepLoss(quality_weight=1, reduction="none").eval(), torch.get_rng_state()
    assert_close((-loss(PHOTOS)).sigmoid(), enhtorch.BIQMEDeep("biqme-tone")(PHOTOS))
    assert torch.equal(state, torch.get_rng_state())


def test_its_crops_follow_the_seed():
    loss, values = enhtorch.BIQMEDeepLoss(), []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        values.append(float(loss(PHOTOS)))
    assert values[0] == values[1] != values[2]


def test_the_hue_guard_is_linear_and_spares_brightness_and_saturation():
    grey = PHOTOS.mean(1, keepdim=True)
    assert hue_change(PHOTOS / 2, PHOTOS).max() < 1e-3 > hue_change(PHOTOS, (PHOTOS + grey) / 2).max()
    tint = torch.tensor([1.0, 0, -1]).view(1, 3, 1, 1) / 2**0.5
    flat = torch.full((1, 3, 32, 32), 0.5)
    changes = [float(hue_change(flat + length * tint, flat)) for length in (0.1, 0.2)]
    assert changes == pytest.approx([0.1, 0.2], abs=0.003)


def test_the_hue_guard_can_be_loosened():
    assert enhtorch.BIQMEDeepLoss().parts(PHOTOS.flip(1), PHOTOS)["hue"] > 0.01
    assert enhtorch.BIQMEDeepLoss(hue_weight=0).parts(PHOTOS.flip(1), PHOTOS)["hue"] == 0


def test_the_backbone_gets_no_gradient():
    loss = enhtorch.BIQMEDeepLoss()
    assert gradient(loss, PHOTOS).any()
    network = loss.metric._extract.families[1].network_on(PHOTOS.device)
    tensors = [leaf for leaf in torch.utils._pytree.tree_leaves(network) if isinstance(leaf, torch.Tensor)]
    assert tensors and not any(tensor.requires_grad for tensor in tensors)
