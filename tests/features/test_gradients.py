"""A gradient must predict what a finite change of the pixels does."""

import functools

import numpy as np
import pytest
import torch
from support import COLOUR_PHOTOS, gradient, small, small_batch

import enhtorch
from enhtorch.features import feature_set
from enhtorch.ops.backend import general_path
from enhtorch.ops.filters import filter_2d, gaussian

FEATURES = feature_set("biqme+li2016", validate=False)


def steps(x):
    """Small changes of brightness, contrast, gamma, saturation and sharpness."""
    detail = x - filter_2d(x, gaussian(9, 1.5, same_size=True))
    return (
        x * 0 + 0.02,
        (x - x.mean((1, 2, 3), keepdim=True)) / 10,
        x * (1 - x) / 5,
        (x - x.mean(1, keepdim=True)) / 6,
        detail / 5,
    )


@functools.cache
def changes(module):
    """Each output's predicted and real change: two (cases, outputs) arrays."""
    originals = torch.cat([small(name, 3)[..., :96, :128] for name in COLOUR_PHOTOS]) / 255
    x = torch.cat([0.05 + 0.9 * originals, 0.03 + 0.5 * originals**2, 0.3 + 0.4 * originals])
    x = (x + (torch.rand(x.shape, generator=torch.Generator().manual_seed(0)) - 0.5) / 255).requires_grad_()
    totals = module(x).reshape(len(x), -1).sum(0)
    gradients = torch.stack([torch.autograd.grad(total, x, retain_graph=True)[0] for total in totals])
    x = x.detach()
    predicted = torch.cat([torch.einsum("knchw,nchw->nk", gradients, step) for step in steps(x)])
    real = torch.cat([(module(x + step) - module(x - step)).reshape(len(x), -1) / 2 for step in steps(x)])
    return predicted.numpy(), real.numpy()


def assert_predicts(predicted, real, least=0.9):
    cosine = predicted @ real / np.linalg.norm(predicted) / np.linalg.norm(real)
    assert cosine > least and 0.6 < np.linalg.norm(predicted) / np.linalg.norm(real) < 1.5


@pytest.mark.parametrize("name", [name for name in FEATURES.names if name != "abnormal_hue"])
def test_each_feature(name):
    # At full size, rounding moves BRISQUE's shape and mean about as much as these steps do.
    least = 0.6 if name in ("brisque1", "brisque4") else 0.85
    assert_predicts(*(table[:, FEATURES.names.index(name)] for table in changes(FEATURES)), least)


@pytest.mark.parametrize("weights", ["biqme", "biqme-mlp"])
def test_the_score(weights):
    assert_predicts(*(table[:, 0] for table in changes(enhtorch.BIQME(weights, validate=False))))


@pytest.mark.parametrize("channels", [1, 3])
def test_both_paths_give_each_feature_one_gradient(channels):
    images, features = small_batch(71, 93)[:, :channels] / 255, feature_set("biqme")
    for i, name in enumerate(features.names):
        fast = gradient(lambda x, i=i: features(x)[:, i], images)
        with general_path():
            general = gradient(lambda x, i=i: features(x)[:, i], images)
        assert (fast - general).norm() <= 0.02 * general.norm() + 1e-7, name
