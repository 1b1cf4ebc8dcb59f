import shutil
from pathlib import Path

import pytest
import torch
import yaml
from support import ROOT, byte, command, finish, fit, photo, save, small, start

import enhtorch
from enhtorch.heads import Weights
from enhtorch.training import synthesis
from enhtorch.training.data import RatedImages, SyntheticPhotos, training_rows

SMALL = ("--data.photos", "photos", "--data.max_side", 64)


@pytest.fixture(autouse=True)
def made(monkeypatch):
    """The kinds of the samples that were made, not read from the cache."""
    kinds, synthesise = [], synthesis.synthesise
    monkeypatch.setattr("enhtorch.training.data.worker_count", lambda: 0)
    monkeypatch.setattr(synthesis, "synthesise", lambda *call: kinds.append(call[1]) or synthesise(*call))
    return kinds


def prepared(**options):
    data = SyntheticPhotos("photos", **{"max_side": 48} | options)
    data.setup("fit")
    return data


def test_the_quick_config_trains_a_head_that_prefers_the_original():
    finish(start(ROOT / "train.py", "fit", "--config", ROOT / "configs/quick.yaml"))
    metric, unseen = enhtorch.BIQME("runs/quick.safetensors"), photo("motorcycle")[..., ::2, ::2]
    assert metric(unseen) > max(metric(unseen // 4), metric(150 + unseen // 3))


@pytest.mark.parametrize("config", ["kernel", "mlp", "li2016"])
def test_each_config_is_seeded_and_records_its_training(photos, config):
    for name in ("a", "b"):
        fit(config, *SMALL, "--trainer.max_epochs", 3, "--model.output", f"{name}.safetensors")
    a, b = Weights.load("a.safetensors"), Weights.load("b.safetensors")
    assert a.checksum == b.checksum and (a.training["scenes"], a.training["validation_scenes"]) == (3, 1)
    assert enhtorch.LearnedMetric("a.safetensors")(small()).isfinite()


def test_the_cache_is_reused_and_notices_changes(photos, made):
    def count(**options):
        made.clear()
        prepared(**options)
        return len(made)

    first = prepared()
    each = len(made) // 4
    assert set(made) == set(synthesis.KINDS) and count() == 0
    assert torch.equal(prepared().train.features, first.train.features)
    assert count(samples={"blur": 2}) == 4
    save("photos/coffee.png", small("camera"))
    assert count() == each
    next(Path("runs/cache").rglob("*.safetensors")).write_bytes(b"cut")
    assert count() <= each and count(max_side=32) == count(seed=1) == 4 * each


def test_no_photo_is_on_both_sides_and_bad_ones_are_named(photos):
    shutil.copy("photos/coffee.png", "photos/copy.png")
    Path("photos/bad.png").write_text("not an image")
    with pytest.warns(UserWarning, match="skipped photos/bad.png: is not an image"):
        data = prepared(validation_share=0.5)
    trained, validated = (set(part.scenes.tolist()) for part in (data.train, data.validation))
    assert len(trained) == len(validated) == 2 and not trained & validated


def test_training_resumes_from_its_checkpoint(photos, made):
    fit("mlp", *SMALL, "--trainer.max_epochs", 2)
    checkpoint, before = "runs/biqme-mlp.checkpoints/last.ckpt", len(made)
    steps = torch.load(checkpoint)["global_step"]
    fit(
        "mlp",
        *SMALL,
        "--trainer.max_epochs",
        2,
        "--ckpt_path",
        checkpoint,
        "--model.output",
        "same.safetensors",
    )
    assert Weights.load("same.safetensors").checksum == Weights.load("runs/biqme-mlp.safetensors").checksum
    fit("mlp", *SMALL, "--trainer.max_epochs", 4, "--ckpt_path", checkpoint)
    assert torch.load(checkpoint)["global_step"] == 2 * steps and len(made) == before


@pytest.fixture
def ratings(photos):
    """Raters who, unlike the shipped model, like the dark."""
    lines = [
        f"{save(f'{i}/{gain}.png', byte(image * gain))},{10 - 8 * gain},{i},{'test' if i == 3 else 'tune'}"
        for i, image in enumerate(photos.values())
        for gain in (0.2, 0.3, 0.45, 0.6, 0.8, 1)
    ]
    Path("ratings.csv").write_text("\n".join(["image,mos,scene,split", *lines]))


@pytest.mark.parametrize("config", ["ratings", "ratings-mlp"])
@pytest.mark.parametrize("options", [[], ["--model.init", "null", "--trainer.max_epochs", 150]])
def test_either_head_learns_a_users_ratings(ratings, config, options):
    assert "left out the 6 rows with split=test" in fit(config, "--data.validation_share", 0, *options).stderr
    metric = enhtorch.BIQME(f"runs/{config}.safetensors")
    result = enhtorch.evaluate("ratings.csv", {"own": metric}, split="test", bootstrap=0)["own"]
    assert result["srcc"] > 0.9 and 5 < float(metric(enhtorch.read_image("3/0.3.png")[None])) < 10


def test_ratings_are_split_by_scene(ratings):
    data = RatedImages("ratings.csv", "tune")
    data.setup("fit")
    assert (len(data.train.labels), len(data.validation.labels), len(data.validation.scenes.unique())) == (
        12,
        6,
        1,
    )


@pytest.mark.parametrize(
    ("section", "setting", "named"),
    [
        ("model", {"gama": 0.1}, "gama"),
        ("model", {"ridge": -1}, "ridge"),
        ("model", {"init": "gone.safetensors"}, "gone.safetensors"),
        ("data", {"photos": "fotos"}, "fotos"),
        ("data", {"features": "niqe"}, "niqe"),
        ("data", {"samples": {"blurr": 1}}, "blurr"),
    ],
)
def test_a_mistake_in_a_config_is_named(section, setting, named):
    config = yaml.safe_load((ROOT / "configs/quick.yaml").read_text())
    config[section]["init_args"] |= setting
    Path("mine.yaml").write_text(yaml.dump(config))
    assert named in command("train", "fit", "--config", "mine.yaml", status=2).stderr.splitlines()[-1]


def test_test_rows_are_left_out_however_they_are_spelt():
    splits = ("train", "tune", "test", "Test", "TEST ")
    rows = [f"{save(f'{n}.png', small())},{n},{split}" for n, split in enumerate(splits)]
    Path("t.csv").write_text("\n".join(["image,mos,split", *rows]))
    with pytest.warns(UserWarning, match="left out the 3 rows"):
        assert training_rows(Path("t.csv"), None).mos.tolist() == [0, 1]
