"""Training and fine-tuning BIQMEDeep's head, on the stand-in backbone."""

from pathlib import Path

import pytest
from support import (
    command,
    fit,
    read_rows,
    save,
    small,
    small_batch,
)
from torch.testing import assert_close

import enhtorch
from enhtorch.features import backbone
from enhtorch.heads import Weights


@pytest.fixture
def tables(photos):
    """People here like darkness. The second table compares only within a scene, and has its own scale."""
    first, second = ["image,mos"], ["image,dmos,scene"]
    for scene, image in enumerate(small_batch(48, 48)):
        for step in range(6):
            path = save(f"rated/{scene}_{step}.png", (image[None] * (1 - step / 8)).byte())
            first.append(f"{path},{20 + 10 * step}")
            second.append(f"{path},{1000 * (scene % 3) - step},{scene}")
    Path("first.csv").write_text("\n".join(first))
    Path("second.csv").write_text("\n".join(second))
    return "[{path: first.csv, scale: [0, 100], everyday: true}, {path: second.csv, within_scenes: true}]"


def test_it_learns_from_tables_and_pairs_and_goes_on_from_its_cache(tables, monkeypatch):
    line = (
        "--data.root",
        ".",
        "--data.tables",
        tables,
        "--data.samples",
        2,
        "--data.steps",
        60,
        "--trainer.max_epochs",
        2,
    )
    fit("deep", *line)
    deep = enhtorch.BIQMEDeep("runs/biqme-deep.safetensors")
    assert enhtorch.evaluate("first.csv", {"own": deep}, bootstrap=0)["own"]["srcc"] > 0.9
    assert float(enhtorch.score_images(Path("rated").iterdir(), deep).mean()) == pytest.approx(0.45, abs=0.02)
    monkeypatch.setattr(backbone.BackboneStatistics, "_statistics", None)
    fit("deep", *line, "--model.output", "again.safetensors")
    assert Weights.load("again.safetensors").checksum == deep.checksum


def test_fine_tuning_follows_the_ratings_and_keeps_the_faults(tables):
    table = "[{path: second.csv, within_scenes: true}]"
    fit("ratings-deep", "--data.tables", table, "--model.ridge", 1e-4, "--data.validation_share", 0)
    models = {"shipped": enhtorch.BIQMEDeep(), "own": enhtorch.BIQMEDeep("runs/deep-ratings.safetensors")}
    result = enhtorch.evaluate("second.csv", models, bootstrap=0)
    assert result["shipped"]["scene_srcc"] < 0 and result["own"]["scene_srcc"] > 0.9
    assert_close(*(model.explain(small()) for model in models.values()))
    command("score", "photos", "--weights", "runs/deep-ratings.safetensors", "--output", "own.csv")
    assert len(read_rows("own.csv")) == 4
