"""What every metric promises. A new metric is one more line in enhtorch.metrics.registry."""

import copy
import pickle

import pytest
import torch
from support import byte, garbage, gradient, small, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.metrics.base import ReducedReferenceMetric
from enhtorch.metrics.registry import METRICS, build_metric, range_of
from enhtorch.ops.backend import general_path


class Subject:
    """Calls any metric with an image alone."""

    def __init__(self, name):
        self.name, self.metric = name, build_metric(name)
        self.metric.validate = True
        self.is_blind = self.metric.needs == "nothing"

    def __call__(self, image, reference=None):
        is_batch = torch.is_tensor(image) and image.ndim == 4 and min(image.shape[2:]) >= 16
        if is_batch and isinstance(self.metric, enhtorch.NIQE):
            image = image.tile(*(-(-96 // side) for side in image.shape[2:]))  # It needs a patch of 96x96.
        if self.is_blind:
            return self.metric(image)
        if reference is None and isinstance(image, torch.Tensor):
            reference = torch.nn.functional.interpolate(small(), image.shape[-2:]).to(image.device)
        return self.metric(image, small() if reference is None else reference)


@pytest.fixture(params=METRICS, scope="module")
def score(request):
    return Subject(request.param)


def same(actual, expected, within=1e-4):
    assert_close(actual.cpu(), expected.cpu(), atol=within, rtol=within)


def test_one_float32_value_an_image(score, device):
    values = score(small_batch().to(device))
    assert (values.shape, values.dtype, values.device.type) == ((4,), torch.float32, device.type)
    assert len(values.unique()) == 4
    assert score(small_batch()[:0].to(device)).shape == (0,)


def test_the_registry_tells_the_truth(score):
    entry, images = METRICS[score.name], torch.cat([small_batch(), (255 * garbage(72, 96)).byte()])
    assert (entry.needs, entry.higher_is_better) == (score.metric.needs, score.metric.higher_is_better)
    assert range_of(score.metric) == entry.range
    assert entry.range[0] <= score(images).min() <= score(images).max() <= entry.range[1]


def test_a_score_does_not_depend_on_its_batch(score, device):
    images = small_batch().to(device)
    same(score(images), torch.cat([score(image[None]) for image in images]))


@pytest.mark.parametrize("where", ["cpu", *["cuda"] * torch.cuda.is_available()])
def test_kernels_agree_with_plain_torch_on_the_cpu(score, where):
    images = small_batch(71, 93)
    with enhtorch.backend("auto"):
        actual = score(images.to(where))
    with general_path():
        same(actual, score(images), 5e-4)


def test_the_function_is_the_module(score):
    function = getattr(
        enhtorch.functional, score.name.removesuffix("-mlp").removesuffix("-y").replace("-", "_")
    )
    images = small() // 2, *[small()] * (not score.is_blind)
    same(function(*images), score(*images), {"biqme-mlp": 0.03, "niqe-y": 0.1}.get(score.name, 0))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_floats_score_as_their_rounding(score, device, dtype):
    images = (small_batch() / 255 + (torch.rand(4, 3, 72, 96) - 0.5) / 255).clamp(0, 1).to(device, dtype)
    same(score(images), score(byte(255 * images.to(torch.promote_types(dtype, torch.float32)))), 1e-5)


def test_memory_layout_is_no_matter_and_the_input_is_kept(score, device):
    images = (small_batch() / 255).to(device)
    before = images.clone()
    same(score(images.contiguous(memory_format=torch.channels_last)), score(images))
    assert torch.equal(images, before)


def test_grey_is_three_equal_channels(score, device):
    grey = small_batch()[:, 1:2].to(device)
    same(score(grey), score(grey.repeat(1, 3, 1, 1)))


@pytest.mark.parametrize("size", [(16, 16), (17, 31), (16, 200), (129, 18)])
def test_small_flat_and_odd_images_are_finite(score, device, size):
    flat = torch.tensor([0, 0.5, 1])[:, None, None, None].expand(3, 3, *size)
    assert score(torch.cat([flat, torch.rand(1, 3, *size)]).to(device)).isfinite().all()


def test_a_nan_spoils_only_its_own_score(score, device):
    images = (small_batch() / 255).to(device)
    expected = score(images)
    images[1, 2, 5, 7] = torch.nan
    values = score(images)
    assert values[1].isnan()
    same(values[[0, 2, 3]], expected[[0, 2, 3]])


def test_autocast_tf32_and_determinism_change_nothing(score, device):
    images = (small_batch() / 255).to(device)
    expected, precision = score(images), torch.get_float32_matmul_precision()
    torch.use_deterministic_algorithms(True)
    try:
        with torch.autocast(device.type, torch.bfloat16):
            same(score(images), expected)
            torch.set_float32_matmul_precision("medium")
            values = score(images.requires_grad_())
        if values.requires_grad:
            values.sum().backward()
    finally:
        torch.set_float32_matmul_precision(precision)
        torch.use_deterministic_algorithms(False)
    # The backbone follows the precision that its user has set for matrix products.
    same(values.detach(), expected, 2e-2 if isinstance(score.metric, enhtorch.BIQMEDeep) else 1e-4)


def test_gradients_are_finite_and_leave_the_value_alone(score, device):
    images = torch.cat([small_batch() / 255, torch.zeros(1, 3, 72, 96), torch.ones(1, 3, 72, 96)]).to(device)
    values = score(images.clone().requires_grad_())
    same(values.detach(), score(images))
    assert values.requires_grad == (score.name not in ("rciqm", "loe"))
    if values.requires_grad:
        gradients = gradient(score, images)
        assert gradients.isfinite().all() and gradients[:4].flatten(1).any(1).all()


def test_no_value_is_read_back(score):
    images = torch.empty(2, 3, 40, 50, device="meta")
    assert score(images, images).shape == (2,)


def test_crushed_contrast_is_worse(score, device):
    original = small().to(device)
    crushed = byte(100 + original / 6)
    if score.name == "uiqm":  # Its contrast peaks at a Michelson ratio of 1/e, so less can be more.
        crushed = byte(100 + original / 60)
    gain = score(original, original) - score(crushed, original)
    assert (gain > 0) == score.metric.higher_is_better


def test_a_metric_can_be_copied_and_holds_no_state(score):
    assert not score.metric.state_dict()
    twin = Subject(score.name)
    for twin.metric in (copy.deepcopy(score.metric).half(), pickle.loads(pickle.dumps(score.metric))):
        same(twin(small()), score(small()), 0)


@pytest.mark.parametrize(
    ("image", "advice"),
    [
        (255 * torch.rand(1, 3, 32, 32), "/ 255"),
        (2 * torch.rand(1, 3, 32, 32) - 1, "normalisation"),
        (torch.rand(1, 32, 32, 3), r"permute\(0, 3, 1, 2\)"),
        (torch.rand(32, 32, 3), r"permute\(2, 0, 1\)\[None\]"),
        (torch.rand(3, 32, 32), r"image\[None\]"),
        (torch.rand(1, 4, 32, 32), "alpha"),
        (torch.rand(1, 5, 3, 32, 32), r"frames.*flatten\(0, 1\)"),
        (torch.rand(1, 3, 15, 32), "at least 16x16"),
        (torch.ones(1, 3, 32, 32, dtype=torch.int64), "uint8"),
        (torch.rand(1, 3, 32, 32).numpy(), "score_images"),
    ],
)
def test_bad_input_gets_advice(score, image, advice):
    with pytest.raises(enhtorch.InputError, match=advice):
        score(image)


@pytest.mark.parametrize("name", [name for name, entry in METRICS.items() if entry.needs != "nothing"])
def test_references_must_fit(name):
    metric, images = build_metric(name), small_batch()
    if not metric.resizes_source:
        with pytest.raises(enhtorch.InputError, match="reference is 90x72 pixels but the image is 96x72"):
            metric(images, images[..., :90])
    role = "source" if metric.resizes_source else "reference"
    with pytest.raises(enhtorch.InputError, match=f"{role} holds 2 images"):
        metric(images, images[:2])


@pytest.mark.parametrize(("metric", "size"), [(enhtorch.RIQMC(), 1), (enhtorch.RCIQM(), 257)])
def test_a_signature_stands_for_its_reference(metric: ReducedReferenceMetric, size, device):
    references = small_batch().to(device)
    images, signature = references // 2, metric.signature(references)
    assert signature.shape == (4, size)
    same(metric(images, signature=signature), metric(images, references), 1e-6)
    with pytest.raises(enhtorch.InputError, match=rf"shape \(4, {size}\)"):
        metric(images, signature=torch.zeros(4, 5))
    with pytest.raises(enhtorch.InputError, match="either a reference or signature"):
        metric(images)
