import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVR
from support import command, damaged, refusal, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.heads import KernelHead, MLPHead, Weights, import_libsvm, ridge

# For each of the authors' inputs, its place in the paper's order.
AUTHORS_ORDER = [0, 4, 5, 9, 10, 11, 6, 7, 8, 1, 2, 3, 16, 12, 13, 14, 15]


def test_the_closed_form_fit_is_ridge_regression():
    features, head = 2 * torch.rand(200, 3) - 1, KernelHead(3, 12, gamma=0.7)
    labels, weights = features.sin().prod(1), torch.rand(200)
    head.place_centres(features)
    head.solve(features, labels, 1e-3, weights)
    design = rbf_kernel(features.double(), head.centres.double(), gamma=0.7)
    expected = Ridge(1e-3).fit(design, labels, (weights / weights.sum()).numpy()).predict(design)
    assert head(features).tolist() == pytest.approx(expected, abs=1e-4)


def test_a_full_scene_discount_ignores_the_offsets_of_scenes():
    features, scenes = 2 * torch.rand(200, 3) - 1, torch.arange(200) % 10
    heads = KernelHead(3, 12), KernelHead(3, 12)
    for head, offsets in zip(heads, (0, torch.randn(10)[scenes])):
        head.place_centres(features)
        head.solve(features, features[:, 0] + offsets, 1e-3, scenes=scenes, scene_discount=1)
    assert_close(heads[0].coefficients, heads[1].coefficients, atol=1e-4, rtol=0)


@pytest.fixture(params=["kernel", "mlp"])
def saved(request):
    features = enhtorch.BIQME().features(small_batch())
    head = KernelHead(17, 4) if request.param == "kernel" else MLPHead(17, (5, 3))
    head.fit_scaling(features)
    if request.param == "kernel":
        head.place_centres(features)
        head.solve(features, torch.arange(4.0), 1e-3)
    Weights(head, training={"note": "été"}).save("head.safetensors")
    return head(features).detach()


def test_weights_come_back_whole(saved):
    assert_close(enhtorch.BIQME(weights="head.safetensors")(small_batch()), saved)
    assert Weights.load("head.safetensors").training == {"note": "été"}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format_version": "3"}, "upgrade enhtorch"),
        ({"format": "pt"}, "not an enhtorch-weights file"),
        ({"feature_order": json.dumps(["a"] * 17)}, "features are not those of biqme"),
        ({"wavelet": "published"}, "checksum"),
    ],
)
def test_unusable_weights_are_refused(saved, change, cause):
    with safetensors.safe_open("head.safetensors", "pt") as file:
        safetensors.torch.save_file(
            safetensors.torch.load_file("head.safetensors"), "odd", file.metadata() | change
        )
    with pytest.raises(enhtorch.InputError, match=f"odd: .*{cause}"):
        enhtorch.BIQME(weights="odd")


def test_weights_for_other_features_or_none_at_all_are_refused():
    with pytest.raises(enhtorch.InputError, match="features of li2016, and BIQME needs biqme"):
        enhtorch.BIQME(weights="li2016")
    with pytest.raises(enhtorch.InputError, match=r"absent\.safetensors: No such file"):
        enhtorch.BIQME(weights="absent.safetensors")


@given(data=st.data())
def test_damaged_weights_give_a_clear_error_or_the_same_head(saved, data):
    Path("damaged").write_bytes(data.draw(damaged(Path("head.safetensors").read_bytes())))
    try:
        weights = Weights.load("damaged")
    except enhtorch.InputError as error:
        assert str(error).startswith("damaged: ")
    else:
        assert weights.checksum == Weights.load("head.safetensors").checksum


@pytest.fixture
def svr():
    """scikit-learn's LIBSVM, written out as svm-train and svm-scale would. Gives its scoring function."""
    random = np.random.default_rng(0)
    low, high, inputs = -random.random(17), 5 + 80 * random.random(17), random.uniform(-1, 1, (12, 17))
    inputs[:, 3] = 0
    model = SVR(gamma=0.1).fit(inputs, random.random(12))
    lines = [
        "svm_type epsilon_svr",
        "kernel_type rbf",
        "gamma 0.1",
        "nr_class 2",
        f"total_sv {len(model.support_)}",
    ]
    lines += [f"rho {-model.intercept_[0]}", "SV"]
    for coefficient, vector in zip(model.dual_coef_[0], model.support_vectors_):
        lines.append(
            " ".join([str(coefficient), *(f"{i}:{value:.6f}" for i, value in enumerate(vector, 1) if value)])
        )
    Path("model").write_text("\n".join(lines) + "\n")
    Path("range").write_text("x\n-1 1\n" + "".join(f"{i + 1} {low[i]} {high[i]}\n" for i in range(17)))
    return lambda features: model.predict(2 * (features[:, AUTHORS_ORDER] - low) / (high - low) - 1)


def test_an_imported_model_scores_as_libsvm_does(svr):
    command("import-libsvm", "model", "range", "--output", "imported.safetensors")
    images = small_batch(71, 93)
    features = enhtorch.features.feature_set("biqme", "published")(images).numpy()
    assert enhtorch.BIQME("imported.safetensors")(images).tolist() == pytest.approx(svr(features), abs=1e-5)


def test_importing_refuses_a_wrong_call(svr):
    assert "the model comes first" in refusal("import-libsvm", "range", "model", "--output", "out")
    assert "never overwritten" in refusal(
        "import-libsvm", "model", "range", "--output", "model", "--overwrite"
    )


@pytest.mark.parametrize("victim", ["model", "range"])
@given(data=st.data())
def test_damaged_libsvm_files_give_a_clear_error_or_a_usable_head(svr, victim, data):
    Path("damaged").write_bytes(data.draw(damaged(Path(victim).read_bytes())))
    try:
        weights = import_libsvm(*("damaged" if name == victim else name for name in ("model", "range")))
    except enhtorch.InputError as error:
        assert str(error).startswith("damaged: ")
    else:
        assert weights.head(torch.ones(1, 17)).isfinite()


@pytest.mark.parametrize("discount", [0, 0.8, 1])
def test_ridge_regression_in_chunks_is_the_least_squares_solution(monkeypatch, discount):
    monkeypatch.setattr(ridge, "_CHUNK", 7)
    table, weights = torch.randn(90, 5, dtype=torch.float64) + 3, torch.rand(90, dtype=torch.float64)
    groups = torch.randint(12, (90,)) ** 2 // 20
    slopes, intercept = ridge.ridge_regression(table.__getitem__, weights, 0.1, groups, discount)

    def objective(slopes):
        errors = table[:, -1] - table[:, :-1] @ slopes - intercept
        common = sum(
            (weights * errors)[groups == g].sum() ** 2 / weights[groups == g].sum() for g in groups.unique()
        )
        assert abs((weights * errors).sum()) < 1e-9
        return ((weights * errors**2).sum() - discount * common) / weights.sum() + 0.1 * slopes.square().sum()

    assert torch.func.grad(objective)(slopes).abs().max() < 1e-9
