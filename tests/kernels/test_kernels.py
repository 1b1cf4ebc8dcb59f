"""The seam, and every CPU kernel against its formula."""

import errno

import pytest
import torch
from support import ONE_THREAD, finish, gradient, small, small_batch, start
from torch.testing import assert_close

import enhtorch
from enhtorch.ops.backend import KERNELS, failed_kernels, replaceable

cpu = pytest.importorskip("enhtorch.kernels.cpu")
examples = pytest.importorskip("enhtorch.kernels.examples")
IMAGES = small_batch() / 255


@pytest.fixture
def calls(monkeypatch):
    """The kernels' passes that ran, as (formula, "run" or "backward")."""
    ran = set()

    def watched(function, label):
        return lambda *arguments: (function(*arguments), ran.add(label))[0]

    for name, kernel in KERNELS["cpu"].items():
        monkeypatch.setattr(kernel, "failed_on", set())
        for part in ("run", "backward"):
            if function := getattr(kernel, part):
                monkeypatch.setattr(kernel, part, watched(function, (name, part)))
    return ran


@pytest.mark.parametrize("size", [(37, 53), (16, 16), (64, 17), (75, 42)])  # Every radix of the FFT.
@pytest.mark.parametrize("name", KERNELS["cpu"])
def test_a_kernel_gives_its_formulas_values_and_gradients(name, size, calls):
    kernel = KERNELS["cpu"][name]
    assert examples.disagreement(kernel, examples.awkward_images(torch.device("cpu"), *size)) is None
    assert (name, "run") in calls and ((name, "backward") in calls) == (kernel.backward is not None)


def test_the_comparison_finds_wrong_values_and_wrong_gradients(monkeypatch):
    kernel, images = KERNELS["cpu"]["filter_along"], examples.awkward_images(torch.device("cpu"))
    for part, word in (("backward", "gradient"), ("run", "values")):
        right = getattr(kernel, part)
        monkeypatch.setattr(kernel, part, lambda *arguments, right=right: 1.05 * right(*arguments))
        assert word in examples.disagreement(kernel, images)


def test_the_library_reaches_every_kernel(calls):
    with enhtorch.backend("cpu"):
        for loss in (enhtorch.BIQMELoss(), enhtorch.BIQMEPlusLoss()):
            gradient(loss, IMAGES, IMAGES / 2)
        enhtorch.RCIQM()(IMAGES, IMAGES)
        enhtorch.Li2016()(IMAGES)
        enhtorch.score_images([small("coffee", 1)], "biqme-plus", device="cpu")
        enhtorch.functional.denoise(IMAGES.clamp(0, 1))
    assert {name for name, _ in calls} == set(KERNELS["cpu"]) and not failed_kernels()


@pytest.mark.parametrize(("forward", "backward"), [("torch", "cpu"), ("cpu", "torch")])
def test_a_backward_pass_keeps_its_forward_backend(forward, backward, calls):
    with enhtorch.backend(forward):
        loss = enhtorch.BIQMELoss()(IMAGES.clone().requires_grad_(), IMAGES)
    calls.clear()
    with enhtorch.backend(backward):
        loss.backward()
    assert bool(calls) == (forward == "cpu")


def test_the_environment_sets_the_default(calls, monkeypatch):
    monkeypatch.setenv("ENHTORCH_BACKEND", "torch")
    enhtorch.BIQME()(IMAGES)
    assert not calls
    enhtorch.backend("auto")(enhtorch.BIQME())(IMAGES)
    assert calls
    monkeypatch.setenv("ENHTORCH_BACKEND", "cuda")
    with pytest.raises(enhtorch.InputError, match="ENHTORCH_BACKEND must be one of auto, torch"):
        enhtorch.BIQME()(IMAGES)


@pytest.mark.parametrize("part", ["run", "backward"])
def test_a_kernel_that_cannot_be_built_gives_way_with_one_warning(part, calls, monkeypatch):
    expected = gradient(enhtorch.BIQMELoss(), IMAGES)
    for name in ("filter_along", "contrast_energies"):
        monkeypatch.setattr(KERNELS["cpu"][name], part, lambda *arguments: 1 / 0)
    with enhtorch.backend("cpu"), pytest.warns(RuntimeWarning, match="plain torch takes over") as caught:
        actual = gradient(enhtorch.BIQMELoss(), IMAGES)
    assert len(caught) == 1 and (actual - expected).norm() < 0.02 * expected.norm()


def test_without_numba_it_is_only_slower(photos):
    program = "import sys; sys.modules['numba'] = None; import enhtorch as e\n"
    program += "for _ in range(2): print(float(e.score_images(['photos/astronaut.png'], device='cpu')))"
    out, err = finish(start("-W", "always", "-c", program))
    assert "kernels" not in err
    assert_close(torch.tensor([float(out.split()[1])]), enhtorch.BIQME()(small()), atol=5e-4, rtol=0)


def test_a_full_disk_costs_only_the_cache(tmp_path):
    program = f"""
import numba.core.caching, torch, enhtorch
def full(*arguments): raise OSError({errno.ENOSPC}, "No space left on device")
numba.core.caching.IndexDataCacheFile.save = full
print(float(enhtorch.features.DarkChannel()(torch.full((1, 3, 16, 16), 0.2))))
"""
    out, err = finish(start("-c", program, env=ONE_THREAD | {"NUMBA_CACHE_DIR": str(tmp_path)}))
    assert float(out) == pytest.approx(0.2) and err.count("cannot be cached") == 1


def test_a_short_first_job_builds_no_kernel(photos, tmp_path):
    environment = ONE_THREAD | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    out, _ = finish(start("-m", "enhtorch", "score", "photos", env=environment))
    assert out.count("\n") == 5 and not list(tmp_path.rglob("*.nbc"))


def test_a_users_formula_is_not_taken_for_ours_of_the_same_name():
    @replaceable
    def range_excess(output):
        return output.mean((1, 2, 3)) + 1

    with enhtorch.backend("cpu"):
        assert range_excess(IMAGES).min() > 1
