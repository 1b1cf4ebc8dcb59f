"""Users' metrics and subclasses give the right figures, in Python and on the command line."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import command, finish, rows_of, small, start

import enhtorch


@pytest.fixture
def module_named(monkeypatch):
    def write(name, text):
        Path(f"{name}.py").write_text(text)
        monkeypatch.syspath_prepend(".")
        monkeypatch.delitem(sys.modules, name, raising=False)
        written.append(name)

    written = []
    yield write
    for name in written:
        sys.modules.pop(name, None)


class LPIPS(torch.nn.Module):
    """It has the call of the package lpips, and reports the lowest value that it was given."""

    def forward(self, image, truth, normalize=False):
        return image.amin((1, 2, 3))


def test_lpips_gets_the_range_that_it_expects():
    black, normalising = torch.zeros(1, 3, 32, 32), LPIPS()
    normalising.normalize = True
    assert float(enhtorch.score_images(black, LPIPS(), references=black)) == -1
    assert float(enhtorch.score_images(black, normalising, references=black)) == 0


def test_a_data_range_of_255_is_pointed_out():
    with pytest.warns(UserWarning, match="data_range of 255"):
        enhtorch.CustomMetric(lambda image, truth, data_range=255: image.mean((1, 2, 3)))


@pytest.mark.parametrize("options", [(), ("--explain", "--features")])
def test_a_subclass_gives_the_commands_score(photos, module_named, options):
    module_named(
        "percent",
        "import enhtorch\nclass Plus(enhtorch.BIQMEPlus):\n"
        "    def forward(self, image):\n        return 100 * super().forward(image)",
    )
    [row] = rows_of(command("score", "photos/astronaut.png", "--metric", "percent:Plus", *options).stdout)
    assert float(row["score"]) == pytest.approx(100 * float(enhtorch.BIQMEPlus()(small())), abs=0.01)


def test_what_a_plugin_prints_stays_out_of_the_table(photos, module_named):
    module_named("chatty", "print('loading')\ndef mean(x):\n    print('hello')\n    return x.mean((1, 2, 3))")
    result = command("compare", "photos", "--metric", "chatty:mean", "--json", "--workers", 0)
    assert list(json.loads(result.stdout)) == ["chatty:mean"] and "hello" in result.stderr


def test_a_lambda_reaches_a_spawned_worker(photos):
    Path("mine.py").write_text("import enhtorch\ndim = enhtorch.CustomMetric(lambda x: x.mean((1, 2, 3)))")
    program = "import multiprocessing as m, runpy; m.set_start_method('spawn'); "
    program += "runpy.run_module('enhtorch', {}, '__main__')"
    out, _ = finish(start("-c", program, "score", "photos", "--metric", "mine:dim", "--workers", 1))
    means = [float(image.float().mean() / 255) for image in photos.values()]
    assert [float(row["score"]) for row in rows_of(out)] == pytest.approx(means, abs=1e-4)


def test_comparing_16_bits_says_that_they_are_rounded():
    Image.fromarray(np.full((32, 32), 30_000, np.uint16)).save("deep.png")
    result = command("score", "deep.png", "--metric", "psnr", "--reference", "deep.png")
    assert "rounded to 8 bits" in result.stderr
