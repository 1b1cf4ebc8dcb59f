"""Files that earlier releases wrote. They are never remade: a new format version gets a new folder."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import pytest
from support import TESTS, command, finish, refusal, rows_of, start

import enhtorch
from enhtorch.study import Study
from enhtorch.training.data import SyntheticPhotos

PHOTOS = ["photos/chelsea.png", "photos/coffee.png"]


@pytest.fixture(autouse=True)
def version_1(own_folder):
    shutil.copytree(TESTS / "stored/v1", ".", dirs_exist_ok=True)


@pytest.mark.parametrize(("head", "scores"), [("kernel", [0.7045, 0.7772]), ("mlp", [0.1756, 0.1226])])
def test_weights(head, scores):
    metric = enhtorch.BIQME(f"{head}.safetensors")
    assert enhtorch.score_images(PHOTOS, metric).tolist() == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "table"),
    [
        (["score", "--output", "scores.csv"], "scores.csv"),
        (["score", "--output", "scores.jsonl"], "scores.jsonl"),
        (["enhance", "--output", "enhanced", "--method", "paper"], "enhanced/enhanced.csv"),
    ],
)
def test_tables_resume(arguments, table):
    before = Path(table).read_text()
    command(*arguments, "photos", "--weights", "kernel.safetensors", "--resume")
    after = Path(table).read_text()
    assert after.startswith(before) and after.count("\n") == before.count("\n") + 1


@pytest.mark.parametrize("metric", ["riqmc", "rciqm"])
def test_signatures(metric):
    stored, fresh = (
        [
            float(row["score"])
            for row in rows_of(command("score", "photos", "--metric", metric, *source).stdout)
        ]
        for source in (["--signatures", f"{metric}.json"], ["--reference", "photos"])
    )
    assert stored == pytest.approx(fresh, abs=0.02)


def test_a_newer_version_asks_for_an_upgrade():
    Path("new.json").write_text(
        json.dumps(json.loads(Path("riqmc.json").read_text()) | {"format_version": 99})
    )
    assert "upgrade enhtorch" in refusal("score", "photos", "--metric", "riqmc", "--signatures", "new.json")


def test_a_feature_cache(monkeypatch):
    monkeypatch.setattr("enhtorch.training.synthesis.synthesise", None)
    data = SyntheticPhotos("photos", cache="cache", validation_share=0)
    data.setup("fit")
    assert data.train.features.shape == (68, 17)


def test_a_study():
    ranking = Study("photos", database="study.sqlite").ranking()
    assert [(row["image"], row["votes"]) for row in ranking] == [("coffee.png", 1), ("chelsea.png", 1)]


def test_the_record_of_what_was_scored():
    Path("photos/coffee.png").write_bytes(Path("photos/chelsea.png").read_bytes())
    assert "has changed" in refusal("filter", "recorded.csv", "--best", 1, "--output", "new")


def test_a_mirrors_progress():
    call = ("filter", "recorded.csv", "--mirror", "--output", "mirror", "--resume", "--best")
    Path("mirror/photos").mkdir(parents=True)
    assert "was begun with" in refusal(*call, 1)
    (kept := Path("mirror/photos/coffee.png")).write_bytes(b"as the earlier run wrote it")
    command(*call, 0.5)
    assert kept.read_bytes() == b"as the earlier run wrote it"  # It is recorded as finished.
    kept.unlink()
    command(*call, 0.5)
    assert kept.read_bytes() == Path("photos/coffee.png").read_bytes()


def test_an_enhancers_network():
    dark = enhtorch.read_image(PHOTOS[1])[None] / 4
    assert float(enhtorch.AutoEnhance(model="auto-enhance.safetensors")(dark).mean()) == pytest.approx(
        0.523, abs=0.01
    )


def test_the_pickles_of_an_earlier_release_load_and_give_its_results():
    """They name modules that have since moved. AutoEnhance's network is a stand-in that compresses well."""
    with gzip.open(TESTS / "stored/pickles/2497951.pickle.gz") as file:
        objects, results = pickle.load(file)
    image = enhtorch.read_image(PHOTOS[1])[None]
    for name in ("AutoEnhance", "Levels", "LiftShadows"):
        assert type(objects[name]) is getattr(enhtorch, name)
        assert float(objects[name](image).detach().mean()) == pytest.approx(results[name], abs=2e-3)
    scored = objects["Scorer"]({"image": PHOTOS[1:]})
    assert list(scored["score"]) == pytest.approx(results["Scorer"], abs=1e-4)
    objects["MeanScore"].update(image)
    assert float(objects["MeanScore"].compute()) == pytest.approx(results["MeanScore"], abs=1e-4)


def test_an_old_import_path_gives_the_very_module_of_the_new_one():
    program = """
import importlib.util, sys
import enhtorch.scoring.files, enhtorch.jobs.score.files
from enhtorch import plots
from enhtorch.io.sheets import write_sheet
from enhtorch.scoring import devices, jobs
from enhtorch.scoring.devices import pick_device

assert enhtorch.scoring.files is enhtorch.jobs.score.files and jobs is sys.modules["enhtorch.jobs.score.jobs"]
assert pick_device is devices.pick_device is enhtorch.runtime.devices.pick_device
assert write_sheet is plots.sheets.write_sheet and plots.__spec__.name == "enhtorch.jobs.reports"
assert importlib.util.find_spec("enhtorch.scoring.no_such_module") is None
print("done")
"""
    assert finish(start("-c", program))[0].strip() == "done"
