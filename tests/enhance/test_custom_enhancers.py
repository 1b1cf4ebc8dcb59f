"""`enhance --method MODULE:NAME` runs a user's own enhancer with our file handling."""

from pathlib import Path

import pytest
import torch
from support import command, read_rows, refusal

import enhtorch

MINE = """
import enhtorch, torch
def invert(image):
    return 1 - image
def halve_size(image):
    return image[..., ::2, ::2]
class Network(torch.nn.Module):
    def forward(self, image):
        return 1 - image
class Subclass(enhtorch.Enhancer):
    def forward(self, image):
        return 1 - image
"""


@pytest.fixture(autouse=True)
def my_enhancers(monkeypatch):
    Path("my_enhancers.py").write_text(MINE)
    monkeypatch.syspath_prepend(".")


@pytest.mark.parametrize("name", ["invert", "Network", "Subclass"])
def test_it_needs_no_tone_curve(photos, name):
    command("enhance", "photos", "--method", f"my_enhancers:{name}", "--output", "out", "--workers", 0)
    for row in read_rows("out/enhanced.csv"):
        assert list(row) == ["path", "output", "score_before", "score_after", "error"]
        assert torch.equal(
            enhtorch.read_image(row["output"], dtype=torch.uint8), 255 - photos[row["path"]][0]
        )


def test_a_wrong_result_is_named_and_not_written(photos):
    line = ("enhance", "photos", "--output", "out", "--workers", 0, "--method")
    assert "must give a tensor of shape" in command(*line, "my_enhancers:halve_size", status=1).stderr
    assert not list(Path("out").glob("*.png"))
    assert "--strength is for --method auto" in refusal(*line, "my_enhancers:invert", "--strength", 1)
