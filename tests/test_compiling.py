"""Scores, losses and filters under torch.compile."""

import pytest
import torch
from support import gradient, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.features import feature_set
from enhtorch.ops.filters import Filter, filter_2d


@pytest.fixture(autouse=True)
def fresh_compiler(quick_tracing):
    torch.compiler.reset()


@pytest.mark.parametrize("kind", ["BIQME", "BIQMEPlus", "BIQMEDeep"])
def test_a_score_compiles_to_one_graph(kind):
    images, metric = small_batch(40, 48) / 255, getattr(enhtorch, kind)()
    score = torch.compile(metric, fullgraph=True, backend="eager")
    # With no gradient the features are one operator. With one, their formulas are traced.
    for batch in (images, images.clone().requires_grad_()):
        assert_close(score(batch), metric(images), atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["BIQMELoss", "BIQMEPlusLoss", "BIQMEDeepLoss", "GuardedLoss"])
def test_a_loss_compiles_to_one_graph(kind):
    images, criterion = small_batch(40, 48) / 255, getattr(enhtorch, kind)().eval()
    compiled = torch.compile(criterion, fullgraph=True, backend="aot_eager")
    gradients = [gradient(loss, images, images**2) for loss in (compiled, criterion)]
    assert (gradients[0] - gradients[1]).norm() < 0.02 * gradients[1].norm()


@pytest.mark.parametrize("name", ["biqme", "li2016"])
def test_a_compiled_feature_set_gives_the_same_values_at_any_size(name):
    pytest.importorskip("enhtorch.kernels")
    features = feature_set(name, "aligned")
    compiled = torch.compile(features, fullgraph=True, backend="aot_eager", dynamic=True)
    rounding = 0 if torch.__version__ >= "2.14" else 1e-5  # The GGD shape magnifies a last digit.
    for images in (small_batch(40, 48), small_batch(33, 57)):
        assert_close(compiled(images / 255), features(images / 255), atol=0, rtol=rounding)


def test_the_general_path_compiles_to_one_graph():
    images = torch.empty(2, 3, 40, 48, device="meta")
    compiled = torch.compile(enhtorch.BIQMELoss(reduction="none").to("meta"), fullgraph=True, backend="eager")
    assert compiled(images.clone().requires_grad_(), images).shape == (2,)
    assert torch.compile(enhtorch.BIQME().to("meta"), fullgraph=True, backend="eager")(images).shape == (2,)


# On the CPU, float32 takes the kernel as an operator, and float64 the shifted sums that a GPU compiles.
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_compiled_filters_have_the_same_values_and_gradients(dtype):
    kernel = Filter((0.5, -1.0, 2.0, 0.25), 2, 1, stride=2, border="reflect")
    compiled = torch.compile(filter_2d, fullgraph=True, backend="aot_eager", dynamic=False)
    values = torch.rand(2, 21, 30, dtype=dtype, requires_grad=True)
    results = [run(values, kernel) for run in (compiled, filter_2d)]
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result.square().sum(), values) for result in results))


@pytest.mark.parametrize("kind", ["BIQMELoss", "GuardedLoss"])
def test_a_compiled_loss_follows_its_input_and_copies_its_weights_once(kind, monkeypatch):
    def watched(graph, inputs):
        return lambda *given: (
            from_host.extend(x for x in given if torch.is_tensor(x) and x.is_cpu) or graph(*given)
        )

    monkeypatch.setattr("enhtorch.features.backbone._networks", {})
    statistics = enhtorch.features.BackboneStatistics
    monkeypatch.setattr(statistics, "_statistics", statistics._statistics.unscaled)
    images, from_host = torch.empty(2, 3, 40, 48, device="meta", requires_grad=True), []
    assert torch.compile(getattr(enhtorch, kind)(), fullgraph=True, backend=watched)(images, images).is_meta
    assert not from_host
