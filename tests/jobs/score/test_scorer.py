"""`Scorer` in the engines that curators use, and runs that meet a broken file or each other."""

import io
import math
import os
import pickle
from pathlib import Path

import datasets
import pytest
import torch
from PIL import Image
from sample_archives import IMAGES, SCORES, pack, png
from support import command, finish, jpeg, photo, picture, read_rows, refusal, rows_of, save, start

import enhtorch
from enhtorch.io import locks
from enhtorch.io.images.filling import filled_share
from enhtorch.jobs.score import scorer as scorer_module


def test_a_batch_gets_the_commands_columns():
    images = [IMAGES[0], IMAGES[1, :, :50], IMAGES[2]]
    paths = [save(f"{number}.png", image[None]) for number, image in enumerate(images)]
    options = ("--metric", "biqme", "--metric", "biqme-plus", "--explain")
    rows = rows_of(command("score", *paths, *options).stdout)
    cells = [
        png(images[0]),
        {"bytes": png(images[1]), "path": None},
        picture(images[2][None]),
        b"<html>",
        None,
        5,
    ]
    batch = enhtorch.Scorer(["biqme", "biqme-plus"], explain=True)(given := {"image": cells})
    assert list(batch)[1:] == list(rows[0])[1:] and list(given) == ["image"]
    for name in ("biqme", "biqme-plus", "dark"):
        assert batch[name][:3] == pytest.approx([float(row[name]) for row in rows], abs=1e-5)
        assert all(map(math.isnan, batch[name][3:]))
    assert list(map(bool, batch["error"])) == [False] * 3 + [True] * 3


def test_copies_load_the_models_once_in_a_process():
    scorer_module._load_once.cache_clear()
    scorer = enhtorch.Scorer("biqme")
    for _ in range(3):
        assert scorer({"image": []})["score"] == []
        scorer = pickle.loads(pickle.dumps(scorer))
    assert scorer_module._load_once.cache_info().misses == 1 and len(pickle.dumps(scorer)) < 500


@pytest.mark.parametrize(
    ("scorer", "batch", "message"),
    [
        ({}, {"jpg": []}, "no column 'image'"),
        ({}, {"image": b"one"}, "batched=True"),
        ({}, {"image": [], "score": []}, "prefix="),
        ({"metrics": "psnr"}, {"image": []}, "blind metrics only"),
    ],
)
def test_wrong_calls_are_named(scorer, batch, message):
    with pytest.raises(enhtorch.InputError, match=message):
        enhtorch.Scorer(**scorer)(batch)


def test_datasets_map_survives_a_broken_image_and_keeps_every_byte():
    cells = [{"bytes": content, "path": None} for content in [*map(png, IMAGES), b"<html>"]]
    table = datasets.Dataset.from_dict({"image": cells}).cast_column("image", datasets.Image())
    scored = table.map(enhtorch.Scorer(), batched=True, batch_size=4)
    assert list(scored["score"])[:8] == pytest.approx(SCORES.tolist(), abs=1e-4) and scored["error"][8]
    assert scored.features["image"] == datasets.Image() and scored.data["image"].to_pylist() == cells


@pytest.mark.skipif(not os.environ.get("ENHTORCH_TEST_RAY"), reason="./run ray installs Ray and runs this")
def test_ray_data_with_two_actors():
    import ray

    class Telling(enhtorch.Scorer):
        def __call__(self, batch):
            return super().__call__(batch) | {"process": [os.getpid()] * len(batch["id"])}

    contents = [*map(png, IMAGES), b"<html>"] * 20
    ray.init(address="local", num_cpus=3, include_dashboard=False, _node_ip_address="127.0.0.1")
    try:
        rows = [{"id": number, "image": content} for number, content in enumerate(contents)]
        pool = ray.data.ActorPoolStrategy(size=2, max_tasks_in_flight_per_actor=1)
        scored = ray.data.from_items(rows, override_num_blocks=20).map_batches(
            Telling, fn_constructor_kwargs={"metrics": "biqme", "explain": True}, compute=pool, batch_size=4
        )
        rows = sorted(scored.take_all(), key=lambda row: row["id"])
    finally:
        ray.shutdown()
    assert [row["score"] for row in rows if not row["error"]] == pytest.approx(SCORES.tolist() * 20, abs=1e-4)
    assert [row["image"] for row in rows] == contents and len({row["process"] for row in rows}) == 2


def test_score_images_can_go_on_after_a_broken_file():
    images = [IMAGES[0], "gone.png", IMAGES[1, :, :1, :1], IMAGES[1]]
    with pytest.warns(UserWarning, match=r"gone\.png|images\[2\]"):
        scores = enhtorch.score_images(images, on_error="nan")
    assert scores[[0, 3]].tolist() == pytest.approx(SCORES[:2].tolist(), abs=1e-5) and scores[1].isnan()
    with pytest.raises(enhtorch.InputError, match=r"gone\.png"):
        enhtorch.score_images(images)


@pytest.mark.parametrize("scale", [1, 0.6])
@pytest.mark.parametrize("subsampling", [0, 2])
def test_a_cut_jpeg_that_was_saved_again_is_an_error(subsampling, scale):
    picture(photo("coffee")).save(file := io.BytesIO(), "JPEG", quality=92, subsampling=subsampling)
    cut = Image.open(io.BytesIO(file.getvalue()[: file.tell() // 2] + b"\xff\xd9"))
    cut.resize((round(cut.width * scale), round(cut.height * scale))).save("cut.jpg", quality=92)
    assert "grey filling" in command("score", "cut.jpg", "--explain", status=1).stdout
    command("score", "cut.jpg", "--explain", "--keep-bars")


@pytest.mark.parametrize("name", ["coffee", "astronaut", "chelsea"])
@pytest.mark.parametrize("height", [37, 64])
def test_a_grey_bar_is_no_filling(name, height):
    padded = torch.nn.functional.pad(photo(name), (0, 0, 0, height), value=128)
    assert filled_share(padded[0]) == filled_share(jpeg(padded, 75)[0]) == 0


def test_a_second_run_on_one_table_is_refused(monkeypatch):
    monkeypatch.setattr(locks, "_WAIT_SECONDS", 0.1)
    with locks.locked(Path("t.csv")):
        assert "another run" in refusal("score", pack("a.tar"), "--output", "t.csv", "--resume")
    command("score", "a.tar", "--output", "t.csv", "--resume")
    assert len(read_rows("t.csv")) == 8 and not list(Path().glob(".*"))


def test_a_killed_worker_gives_a_plain_message():
    Path("mine.py").write_text("import os\ndef dying(images):\n    os.kill(os.getpid(), 9)\n")
    metric = ("--metric", "mine:dying")
    run = start("-m", "enhtorch", "score", pack("a.tar"), *metric, "--workers", 1)
    said = finish(run, status=2)[1]
    assert "a worker process was killed" in said and "Traceback" not in said


def test_an_image_that_datasets_holds_in_a_zip_file_is_scored_and_a_remote_one_is_not_fetched():
    from sample_archives import SCORES, pack

    paths = [f"zip://{name}::{pack('a.zip')}" for name in ("001.png", "gone.png")]
    cells = [{"bytes": None, "path": path} for path in (*paths, "zip://001.png::memory://a.zip")]
    batch = enhtorch.Scorer()({"image": cells})
    assert batch["score"][0] == pytest.approx(float(SCORES[1]), abs=1e-4)
    assert batch["error"][1] and "is a URL" in batch["error"][2]
