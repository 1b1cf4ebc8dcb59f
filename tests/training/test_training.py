import shutil
from pathlib import Path

import pytest
import torch
import yaml
from support import ROOT, byte, command, finish, fit, photo, read_rows, run_script, save, small, start

import enhtorch
from enhtorch.heads import Weights
from enhtorch.training import synthesis
from enhtorch.training.data import RatedImages, SyntheticPhotos
from enhtorch.training.photos import training_rows

SMALL = ("--data.photos", "photos", "--data.max_side", 64)


@pytest.fixture(autouse=True)
def made(monkeypatch):
    """The kinds of the samples that were made, not read from the cache."""
    kinds, synthesise = [], synthesis.synthesise
    monkeypatch.setattr(synthesis, "synthesise", lambda *call: kinds.append(call[1]) or synthesise(*call))
    return kinds


def prepared(**options):
    data = SyntheticPhotos("photos", **{"max_side": 48} | options)
    data.setup("fit")
    return data


def test_the_quick_config_trains_a_head_that_prefers_the_original():
    run_script(ROOT / "train.py", "fit", "--config", ROOT / "configs/quick.yaml")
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
    assert torch.equal(prepared().train.features[:], first.train.features[:])
    assert count(samples={"blur": 2}) == 4
    save("photos/coffee.png", small("camera"))
    assert count() == each
    max(Path("runs/cache").rglob("*.arrow")).write_bytes(b"cut")
    with pytest.warns(UserWarning, match=r"arrow: is damaged"):
        assert count() == each
    assert count(max_side=32) == count(seed=1) == 4 * each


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
        ("model", {"gamma": float("nan")}, "gamma"),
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


def test_the_best_checkpoint_is_the_best_epochs_and_gives_its_weights(ratings):
    (data := RatedImages("ratings.csv", "tune")).setup("fit")
    rows = read_rows("ratings.csv")
    for row in rows:  # The held-out scene's raters like the light, so its error grows as the head learns.
        row["mos"] = 10 - float(row["mos"]) if int(row["scene"]) in data.validation.scenes else row["mos"]
    Path("ratings.csv").write_text(
        "\n".join(",".join(map(str, cells)) for cells in [rows[0], *map(dict.values, rows)])
    )
    line = ("--data.split", "tune", "--model.init", "null", "--trainer.max_epochs", 25)
    fit("ratings-mlp", *line)
    errors = [float(row["validation_mse"]) for row in read_rows("runs/ratings-mlp.logs/metrics.csv")]
    best = "runs/ratings-mlp.checkpoints/best.ckpt"
    assert torch.load(best)["epoch"] == errors.index(min(errors)) < 24
    fit(
        "ratings-mlp",
        *line,
        "--ckpt_path",
        best,
        "--trainer.limit_train_batches",
        0,
        "--model.output",
        "best.safetensors",
    )
    assert Weights.load("best.safetensors").training["validation"]["rmse"] ** 2 == pytest.approx(
        min(errors), rel=0.01
    )


def test_a_logger_of_lightning_is_a_flag(ratings):
    fit(
        "ratings-mlp",
        "--trainer.max_epochs",
        2,
        "--trainer.logger",
        "CSVLogger",
        "--trainer.logger.save_dir",
        "mine",
    )
    assert "validation_srcc" in read_rows(next(Path("mine").rglob("metrics.csv")))[0]


def test_a_config_is_a_file_or_else_a_shipped_name():
    assert "none of the shipped configs: backbone, combined" in fit("quik", status=2).stderr
    Path("quick").write_text("model: {class_path: MLPRegression, init_args: {jitter: 0.77}}")
    assert "jitter: 0.77" in command("train", "fit", "--config=quick", "--print_config").stdout


def test_the_wheel_holds_the_configs_and_finds_them():
    for name in ("enhtorch", "configs"):
        shutil.copytree(ROOT / name, f"clone/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "clone")
    finish(start("-c", "from setuptools import build_meta; build_meta.build_wheel('..')", cwd="clone"))
    shutil.unpack_archive(next(Path().glob("*.whl")), "site", "zip")
    program = "from enhtorch.training.configs import shipped_configs; print(*shipped_configs().values())"
    found = finish(start("-c", program, cwd="site"))[0].split()
    assert found == [
        str(Path.cwd() / "site/enhtorch/configs" / path.name) for path in sorted(ROOT.glob("configs/*"))
    ]
