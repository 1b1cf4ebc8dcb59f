import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats
from support import byte, command, refusal, save

import enhtorch
from enhtorch.evaluation import (
    agreement,
    f_test,
    fit_logistic,
    leave_one_scene_out,
    partial_srocc,
    random_splits,
)

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=120)
MOS = 3 + 2 * np.tanh(2 * X) + RANDOM.normal(0, 0.3, 120)
NOISY = X + RANDOM.normal(0, 1, 120)
SCENES = np.arange(120) % 10


def write_table(name, rows=slice(None), **columns):
    lines = list(zip(*columns.values()))[rows]
    Path(name).write_text("\n".join(",".join(map(str, line)) for line in [columns, *lines]))


@pytest.fixture
def table():
    columns = {"mos": MOS, "good": X, "noisy": NOISY, "error": -X, "scene": SCENES}
    columns |= {"distortion": ["blur", "$noise$"] * 60, "split": np.where(SCENES < 4, "tune", "test")}
    write_table("t.csv", **columns)
    write_table("part.csv", slice(40), **columns)


def test_rank_correlations_match_scipy_with_ties():
    figures = agreement(X.round(), MOS.round())
    assert figures["srcc"] == pytest.approx(stats.spearmanr(X.round(), MOS.round())[0])
    assert figures["krcc"] == pytest.approx(stats.kendalltau(X.round(), MOS.round())[0])


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (-1, 0), (1e-6, 5), (1e6, -1e8)])
def test_the_logistic_is_found_at_any_scale(scale, offset):
    truth = 4 * (0.5 - 1 / (1 + np.exp(3 * (X - 0.7)))) + 0.2 * X + 1
    assert fit_logistic(scale * X + offset, truth)(scale * X + offset) == pytest.approx(truth, abs=1e-3)


def test_the_logistic_is_never_worse_than_a_line():
    for scores in (X > 0, X.round(), np.where(X > 2, 1e6, X), RANDOM.normal(size=120)):
        assert agreement(scores, MOS)["plcc"] >= abs(stats.pearsonr(scores.astype(float), MOS)[0]) - 1e-9


def test_partial_srocc_averages_to_spearman():
    halves = [partial_srocc(NOISY, MOS, parity == SCENES % 2) for parity in (0, 1)]
    assert np.mean(halves) == pytest.approx(stats.spearmanr(NOISY, MOS)[0])
    assert partial_srocc([1, 2, 3, 4, 6, 5], [1, 2, 3, 4, 5, 6], [5]) == pytest.approx(1 - 6 / 35)


def test_the_f_test_turns_at_the_tabled_value():
    residuals = X[:61]  # With 60 and 60 degrees of freedom, the 5 % point is 1.534.
    assert [f_test(residuals, residuals * ratio**0.5) for ratio in (1.55, 1.52, 1 / 1.55)] == [1, 0, -1]


@pytest.mark.parametrize("regressor", ["svr", "kernel", "mlp"])
def test_protocols_learn_what_is_shared_and_cannot_learn_a_scene(regressor):
    features = np.stack([X, NOISY], 1)
    assert stats.spearmanr(leave_one_scene_out(features, MOS, SCENES, regressor), MOS)[0] > 0.85
    assert random_splits(features, MOS, SCENES, regressor, splits=5)["srcc"] > 0.85
    by_scene = leave_one_scene_out(np.eye(10)[SCENES], SCENES, SCENES, regressor)
    assert stats.spearmanr(by_scene, SCENES)[0] < 0.3


def test_columns_side_by_side(table):
    columns = ("--column", "good", "--column", "noisy", "--column", "error", "--lower-is-better", "error")
    results = json.loads(command("evaluate", "t.csv", *columns, "--json", "--bootstrap", 100).stdout)
    good = results["good"]
    assert good["srcc"] == results["error"]["srcc"] == pytest.approx(stats.spearmanr(X, MOS)[0])
    assert good["rmse"] == pytest.approx(0.3, abs=0.05) and good["f_test"] == {"noisy": 1, "error": 0}
    assert good["srcc"] - 0.1 < good["intervals"]["srcc"][0] < good["srcc"] < good["intervals"]["srcc"][1]
    assert good["distortions"]["blur"]["srcc"] == pytest.approx(stats.spearmanr(X[::2], MOS[::2])[0])
    per_scene = [stats.spearmanr(X[scene::10], MOS[scene::10])[0] for scene in range(10)]
    assert good["scene_srcc"] == pytest.approx(np.mean(per_scene))
    assert (
        f"{good['srcc']:.4f}"
        in command("evaluate", "t.csv", *columns, "--bootstrap", 9, "--plot", "p.png").stdout
    )
    assert Image.open("p.png").width > 1000


def test_splits_and_means_over_tables(table):
    result = enhtorch.evaluate(["t.csv", "part.csv"], columns=["noisy"], split="tune", bootstrap=0)["noisy"]
    each = [stats.spearmanr(NOISY[:n][SCENES[:n] < 4], MOS[:n][SCENES[:n] < 4])[0] for n in (120, 40)]
    assert result["direct_mean"]["srcc"] == pytest.approx(np.mean(each))
    assert result["weighted_mean"]["srcc"] == pytest.approx(np.average(each, weights=(48, 16)))
    assert (
        "weighted mean"
        in command("evaluate", "t.csv", "part.csv", "--column", "noisy", "--bootstrap", 0).stdout
    )


def test_metrics_and_protocols_on_images(photos):
    rows = [
        (save(f"{Path(path).stem}/{gain}.png", byte(image * gain)), path, gain)
        for path, image in photos.items()
        for gain in (0.15, 0.25, 0.4, 0.55, 0.75, 1)
    ]
    write_table("t.csv", **dict(zip(("image", "reference", "mos"), zip(*rows))))
    metrics = ("--metric", "biqme", "--metric", "cpcqi", "--metric", "rciqm", "--weights", "biqme-mlp")
    protocols = ("--protocol", "splits", "--protocol", "leave-one-out", "--bootstrap", 0, "--workers", 0)
    results = json.loads(command("evaluate", "t.csv", *metrics, *protocols, "--json").stdout)
    assert len(results) == 6 and all(result["srcc"] > 0.7 for result in results.values())
    Path("coffee/1.png").write_bytes(b"")
    assert "line 19: coffee/1.png: is empty" in refusal("evaluate", "t.csv", "--workers", 0)
    assert "never overwritten" in refusal("evaluate", "t.csv", "--plot", "photos/coffee.png", "--overwrite")


@pytest.mark.parametrize(
    ("scores", "cause"),
    [
        ([1, 2, 3], "3 rows are too few"),
        ([1] * 8, "x is constant"),
        ([1, 2, "", 4, 5, 6], "line 4: x is empty"),
    ],
)
def test_unusable_columns_get_the_cause(scores, cause):
    write_table("t.csv", mos=MOS, x=scores)
    assert cause in refusal("evaluate", "t.csv", "--column", "x")
