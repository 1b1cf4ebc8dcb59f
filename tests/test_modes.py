"""Every metric, loss, layer and enhancer under torch's modes and transforms."""

import copy
import pickle
import warnings

import pytest
import torch
from support import finish, gradient, small_batch, start
from torch import nn
from torch.testing import assert_close

import enhtorch

IMAGES = (0.1 + small_batch(32, 40)[:2] / 400).contiguous()
BLIND, COMPARING = (
    ("BIQME", "BIQMEPlus", "BIQMEDeep", "Li2016", "NIQE", "UIQM", "UCIQE"),
    ("PCQI", "CPCQI", "RIQMC", "RCIQM", "LOE", "PSNR", "SSIM", "Artefacts"),
)
LOSSES = ("BIQMELoss", "BIQMEPlusLoss", "BIQMEDeepLoss", "GuardedLoss")
LAYERS = ("AGCWD", "RICE", "Denoise", "WhiteBalance", "Levels", "LiftShadows")
ENHANCERS = ("BOIEM", "ROHIM", "AutoEnhance")
FORMULAS = (*BLIND, *COMPARING, *LOSSES, *LAYERS)
EVERYTHING = (*FORMULAS, *ENHANCERS)


class Subject(nn.Module):
    """Calls any of them with images alone."""

    def __init__(self, name):
        super().__init__()
        options = {"reduction": "none"} if name in LOSSES else {"steps": 1} if name in ENHANCERS else {}
        self.inner, self.has_pair = getattr(enhtorch, name)(**options).eval(), name in COMPARING + LOSSES

    def forward(self, images):
        images = images.tile(5, 4) if isinstance(self.inner, enhtorch.NIQE) else images  # It needs 96x96.
        return self.inner(images, *[images.detach().square()] * self.has_pair)


def without_an_enhancer(name):
    """An enhancer cannot be traced and is slow to export, so GuardedLoss gets a plain function for one."""
    subject = Subject(name)
    if name == "GuardedLoss":
        subject.inner = enhtorch.GuardedLoss(lambda x: x.std((1, 2, 3)), torch.sqrt, reduction="none")
    return subject


def close(actual, expected, share=0.02):
    assert actual.dtype == expected.dtype and (actual - expected).norm() <= share * expected.norm()


def test_every_public_module_is_tried():
    things = {name: getattr(enhtorch, name) for name in enhtorch.__all__}
    modules = {
        name for name, thing in things.items() if isinstance(thing, type) and issubclass(thing, nn.Module)
    }
    assert modules == {*EVERYTHING, "LearnedMetric", "CustomMetric", "Metric", "ScoreLoss", "Enhancer"}


@pytest.mark.parametrize("name", EVERYTHING)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
def test_the_default_dtype_is_no_matter(name, dtype):
    images = IMAGES[
        ..., : 20 + dtype.itemsize, : 33 if dtype == torch.float16 else 35
    ]  # No cache has the size.
    torch.set_default_dtype(dtype)
    try:
        actual = Subject(name)(images)
    finally:
        torch.set_default_dtype(torch.float32)
    close(actual, Subject(name)(images), 1e-5)


@pytest.mark.parametrize("name", EVERYTHING)
def test_the_default_device_is_no_matter(name):
    images = IMAGES[..., :27, :29]
    subject = Subject(name) if name in LAYERS else None  # Their parameters follow it, as any layer's do.
    with torch.device("meta"):
        actual = (subject or Subject(name))(images)
    close(actual, Subject(name)(images), 1e-5)


@pytest.mark.parametrize("name", [name for name in FORMULAS if name not in ("RCIQM", "LOE")])
def test_func_grad_is_autograds(name):
    subject = Subject(name)
    close(torch.func.grad(lambda x: subject(x).sum())(IMAGES), gradient(subject, IMAGES))


@pytest.mark.parametrize("name", EVERYTHING)
def test_vmap_is_a_loop(name):
    subject = Subject(name)
    close(torch.func.vmap(subject)(IMAGES[:, None])[:, 0], subject(IMAGES), 5e-3)


@pytest.mark.parametrize("name", ENHANCERS)
def test_func_grad_passes_through_an_enhancer(name):
    subject = Subject(name)
    close(torch.func.grad(lambda x: subject(x).sum())(IMAGES), gradient(subject, IMAGES), 0.05)


@pytest.mark.parametrize("name", [name for name in FORMULAS if name not in ("RCIQM", "LOE")])
def test_a_second_derivative_is_whole(name):
    def second(images):
        images = images.clone().requires_grad_()
        [gradients] = torch.autograd.grad(subject(images).square().sum(), images, create_graph=True)
        return torch.autograd.grad((gradients * IMAGES).sum(), images)[0]

    subject = Subject(name)
    close(second(IMAGES), enhtorch.backend("torch")(second)(IMAGES), 0.05)


def test_exported_programs_run_without_enhtorch(quick_tracing):
    names = (*FORMULAS, "ROHIM")  # The enhancers share their way to export, and each is slow.
    for name in names:
        subject = without_an_enhancer(name)
        torch.export.save(torch.export.export(subject, (IMAGES,), strict=False), f"{name}.pt2")
        torch.save((IMAGES.flip(3), subject(IMAGES.flip(3)).detach()), f"{name}.pt")
    program = f"""
import gc, sys, torch
gc.disable()
sys.modules["enhtorch"] = None
for name in {names}:
    images, expected = torch.load(name + ".pt")
    print(float((torch.export.load(name + ".pt2").module()(images) - expected).abs().max()))
"""
    errors = dict(zip(names, map(float, finish(start("-c", program))[0].split()), strict=True))
    assert max(errors.values()) < 5e-3, errors


@pytest.mark.parametrize("name", [*ENHANCERS, "GuardedLoss"])
@pytest.mark.filterwarnings("ignore")
def test_tracing_an_enhancer_points_to_export(name):
    with pytest.raises(enhtorch.InputError, match=r"torch\.export"):
        torch.jit.trace(Subject(name), IMAGES)


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.filterwarnings("ignore")
def test_a_trace_serves_other_images(name):
    subject = without_an_enhancer(name)
    close(
        torch.jit.trace(subject, IMAGES, check_trace=False)(IMAGES.flip(3) / 2),
        subject(IMAGES.flip(3) / 2),
        5e-3,
    )


@pytest.mark.parametrize("name", [name for name in EVERYTHING if name not in LAYERS])
def test_a_copy_carries_nothing_of_another_device(name):
    subject = Subject(name)
    size = len(pickle.dumps(subject))
    subject(IMAGES.to("meta"))
    expected = subject(IMAGES)
    for twin in (copy.deepcopy(subject), pickle.loads(pickle.dumps(subject))):
        assert b"meta" not in pickle.dumps(twin) and len(pickle.dumps(twin)) < 1.01 * size + 100
        assert_close(twin(IMAGES), expected)


@pytest.mark.parametrize("name", [*LOSSES, *LAYERS, "MeanScore"])
def test_a_wrong_range_is_pointed_out_once_and_is_not_fatal(name):
    module, output = getattr(enhtorch, name)(), [IMAGES] * (name in LOSSES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        module(*output, IMAGES)
        assert not caught
        assert all(module(*output, 255 * IMAGES).isfinite().all() for _ in range(2))
    assert ["/ 255" in str(warning.message) for warning in caught] == [True]


@pytest.mark.parametrize("name", [*BLIND, *LOSSES, "AutoEnhance"])
@pytest.mark.parametrize("size", [(32, 40), (27, 33)])
def test_the_forms_that_spare_a_gpu_launches_give_the_same(name, size, monkeypatch):
    subject, images = enhtorch.backend("torch")(Subject(name)), IMAGES[..., : size[0], : size[1]]
    images = images + 0.02 * torch.rand_like(images)
    expected = subject(images), gradient(subject, images)
    monkeypatch.setattr("enhtorch.ops.modes._WAIT_ON_MEMORY", set())
    close(subject(images), expected[0], 1e-3)
    close(gradient(subject, images), expected[1])
