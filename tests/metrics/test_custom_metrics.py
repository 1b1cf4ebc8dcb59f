"""Metrics that users bring."""

import json
import pickle
import sys
from pathlib import Path

import pytest
import torch
import torchmetrics
from support import command, read_rows, refusal, rows_of, save, small_batch
from torch import nn
from torch.testing import assert_close

import enhtorch
from enhtorch.metrics.registry import build_metric

IMAGES = small_batch()
MEANS = (IMAGES / 255).mean((1, 2, 3))
MINE = """
import torch
brightness = lambda images: images.mean((1, 2, 3))
def error(images, truth): return (images - truth).abs().mean((1, 2, 3))
def change(images, source): return error(images, source)
def pooled(images): return images.mean()
def picky(images):
    assert images.mean((1, 2, 3)).min() > 0.1, "too dark"
    return images.mean((1, 2, 3))
def undefined(images): return torch.full((len(images),), torch.nan)
class Network(torch.nn.Module):
    def forward(self, images): return images.mean((1, 2, 3))[:, None]
"""
PYIQA = """
import torch
def list_models(): return ["lpips"]
class Model(torch.nn.Module):
    metric_name, metric_mode, lower_better = "lpips", "FR", True
    def forward(self, target, ref=None): return (target - ref).abs().mean((1, 2, 3)).view(-1, 1, 1, 1)
def create_metric(name, device): return Model()
"""


@pytest.fixture(autouse=True)
def folders(monkeypatch):
    Path("mine.py").write_text(MINE)
    monkeypatch.setattr(sys, "path", list(sys.path))
    for i, image in enumerate([*IMAGES, *IMAGES.flip(2)]):
        for folder, divisor in (("truth", 1), ("ours", 2), ("theirs", 8)):
            save(f"{folder}/{i}.png", image[None] // divisor)
    yield
    for name in ("mine", "pyiqa"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("name", ["mine:brightness", "mine:Network"])
def test_a_command_takes_one_with_workers(name):
    rows = rows_of(command("score", "truth", "--metric", name, "--workers", 2).stdout)
    assert_close(torch.tensor([float(row["score"]) for row in rows[:4]]), MEANS)
    assert_close(
        pickle.loads(pickle.dumps(build_metric(name)))(IMAGES), MEANS
    )  # As a spawned worker gets it.


def test_its_direction_and_its_needs_reach_the_table():
    own = ("--metric", "mine:error", "--lower-is-better", "mine:error", "--metric", "mine:change")
    result = json.loads(
        command(
            "compare", "ours", "theirs", "--reference", "truth", "--source", "theirs", *own, "--json"
        ).stdout
    )
    assert result["mine:error"]["ours"]["wins"] == 8 and result["mine:change"]["theirs"]["mean"] == 0


def test_a_torchmetrics_metric_gives_a_value_an_image_and_keeps_its_state():
    theirs = torchmetrics.image.PeakSignalNoiseRatio(data_range=1.0)
    assert_close(
        enhtorch.score_images(IMAGES // 2, theirs, references=IMAGES), enhtorch.PSNR()(IMAGES // 2, IMAGES)
    )
    mean = enhtorch.MeanScore(theirs)
    mean.update(IMAGES // 2, IMAGES)
    assert_close(mean.compute(), enhtorch.PSNR()(IMAGES // 2, IMAGES).mean())
    assert not theirs.update_count
    with pytest.raises(enhtorch.InputError, match="only 3 references"):
        enhtorch.score_images(IMAGES, theirs, references=IMAGES[:3])


def test_a_network_is_scored_in_eval_mode_and_left_as_it_was():
    network = nn.Sequential(nn.Dropout(), nn.AdaptiveAvgPool3d(1))
    assert_close(enhtorch.score_images(IMAGES, network), MEANS)
    assert network[0].training


def test_evaluate_takes_a_function():
    Path("t.csv").write_text("image,mos\n" + "".join(f"truth/{i}.png,{-MEANS[i % 4]}\n" for i in range(8)))
    result = enhtorch.evaluate(
        "t.csv", {"dim": lambda x: x.mean((1, 2, 3)).round(decimals=4)}, lower_is_better=["dim"], bootstrap=0
    )
    assert result["dim"]["srcc"] == pytest.approx(1)


def test_one_that_fails_is_named():
    assert "mine:pooled must give one value an image" in refusal("score", "truth", "--metric", "mine:pooled")
    assert "mine:absent cannot be loaded" in refusal("score", "truth", "--metric", "mine:absent")
    assert "MODULE:NAME" in refusal("score", "truth", "--metric", "lpips")
    rows = rows_of(command("score", "truth/0.png", "theirs/0.png", "--metric", "mine:picky", status=1).stdout)
    assert [row["error"] for row in rows] == ["", "mine:picky raised AssertionError: too dark"]
    assert (
        "mine:undefined gave nan" in command("score", "truth", "--metric", "mine:undefined", status=1).stdout
    )


def test_pyiqas_come_by_name():
    Path("pyiqa.py").write_text(PYIQA)
    sys.path.append(str(Path.cwd()))
    result = enhtorch.compare(["ours", "theirs"], ["lpips"], reference="truth")
    assert result["lpips"]["ours"]["best"] and not result["lpips"]["ours"]["higher_is_better"]


def test_no_file_causes_an_import():
    command("score", "truth", "--metric", "mine:brightness", "--metric", "uciqe", "--output", "t.csv")
    del sys.modules["mine"]
    assert "use the same settings" in refusal("score", "truth", "--output", "t.csv", "--resume")
    command("filter", "t.csv", "--column", "mine:brightness", "--best", 0.5, "--output", "kept")
    assert "mine" not in sys.modules and len(read_rows("t.csv")) == 8


def test_one_that_works_in_place_leaves_the_images_alone():
    images = IMAGES / 255
    assert_close(enhtorch.CustomMetric(lambda x: x.sub_(0.5).mean((1, 2, 3)))(images), MEANS - 0.5)
    assert torch.equal(images, IMAGES / 255)
