"""Fine-tuning the stand-in backbone, and using the file."""

import json
import pickle
from pathlib import Path

import pytest
import safetensors
import torch
from support import command, fit, gradient, read_rows, save, small, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.heads import Weights

FILE = "runs/backbone.safetensors"


@pytest.fixture(autouse=True)
def ratings():
    """People here like darkness."""
    lines = [
        f"{save(f'rated/{scene}_{step}.png', (image[None] * (1 - step / 8)).byte())},{step}"
        for scene, image in enumerate(small_batch(48, 48))
        for step in range(6)
    ]
    Path("ratings.csv").write_text("\n".join(["image,mos", *lines]))


def version_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return json.loads(file.metadata()["format_version"])


def test_the_blocks_learn_and_one_file_serves_the_metric_the_command_and_the_loss(quick_tracing):
    shipped, photo = enhtorch.BIQMEDeep(), small() / 255
    before = shipped(photo)
    line = ("--model.backbone_rate", 0.1, "--model.fault_weight", 0, "--data.validation_share", 0)
    line += ("--trainer.max_epochs", 20, "--trainer.precision", 32, "--data.batch_size", 24)
    fit("backbone", *line, "--model.learning_rate", 1e-12)
    of_blocks_alone = [float(row["loss"]) for row in read_rows("runs/backbone.logs/metrics.csv")]
    assert of_blocks_alone[-1] < 0.95 * of_blocks_alone[0]
    fit("backbone", *line, "--model.learning_rate", 3e-3)
    own = enhtorch.BIQMEDeep(FILE)
    results = enhtorch.evaluate("ratings.csv", {"shipped": shipped, "own": own}, bootstrap=0)
    assert results["own"]["srcc"] > results["shipped"]["srcc"] + 0.5
    assert torch.equal(shipped(photo), before) and not own.state_dict()

    command("score", save("a.png", small()), "--weights", FILE, "--output", "own.csv")
    assert float([*read_rows("own.csv")[0].values()][1]) == pytest.approx(float(own(photo)), abs=1e-4)
    assert_close(pickle.loads(pickle.dumps(own))(photo), own(photo))
    assert_close(torch.compile(own, backend="eager")(photo), own(photo))
    by_file, by_object, frozen = (enhtorch.GuardedLoss(score, torch.clone) for score in (FILE, own, shipped))
    pulls = [gradient(loss, photo, photo) for loss in (by_file, by_object, frozen)]
    assert torch.equal(pulls[0], pulls[1]) and not torch.allclose(pulls[0], pulls[2], rtol=0.01, atol=0)

    assert "fine-tuned backbone" in fit("look", "--model.init", FILE, status=2).stderr
    Weights.load("biqme-deep").save("frozen.safetensors")
    assert (version_of(FILE), version_of("frozen.safetensors")) == (2, 1)


def test_it_trains_in_mixed_precision_and_holds_the_faults():
    def drift(weight):
        fit(
            "backbone",
            "--model.backbone_rate",
            0.03,
            "--model.learning_rate",
            1e-4,
            "--model.fault_weight",
            weight,
        )
        images = small_batch(48, 48)
        faults = (metric.faults(metric.features(images)) for metric in map(enhtorch.BIQMEDeep, (None, FILE)))
        return torch.dist(*(values.logit() for values in faults))

    assert 0 < drift(100) < drift(0) / 2
