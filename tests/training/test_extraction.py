"""The feature store: any input, restarts that read no photo, and batches for a mocked GPU."""

import functools
import http.server
import os
import pickle
import shutil
import tarfile
import threading
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
import torch
from fake_devices import CPU, tight
from support import save, small

import enhtorch
from enhtorch.features import DarkChannel
from enhtorch.io import retries
from enhtorch.jobs.score import jobs
from enhtorch.training import inputs, measuring
from enhtorch.training.data import RatedImages
from enhtorch.training.extraction import Extractor
from enhtorch.training.photos import photos_in
from enhtorch.training.recipes import Recipe, ready_features
from enhtorch.training.store import shards
from enhtorch.training.store.rows import Memoised
from enhtorch.training.synthesis import SyntheticRecipe

DARK = Recipe({"test": 1}, DarkChannel())


def extracted(sources, cache="cache", recipe=DARK):
    return Extractor(Path(cache), CPU, 0).photos(recipe, photos_in(sources))


def pack(archive, paths):
    if archive.endswith(".parquet"):
        pyarrow.parquet.write_table(pyarrow.table({"image": [Path(p).read_bytes() for p in paths]}), archive)
        return
    with zipfile.ZipFile(archive, "w") if archive.endswith(".zip") else tarfile.open(archive, "w") as file:
        for path in paths:
            (file.write if archive.endswith(".zip") else file.add)(path, Path(path).name)


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setattr(retries, "PAUSES", ())
    monkeypatch.setattr(http.server.SimpleHTTPRequestHandler, "log_message", lambda *_: None)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=Path.cwd())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def reads(monkeypatch):
    """The names of the images whose bytes were read."""
    names, of_file, of_member = [], measuring.read_whole, jobs._with_content
    monkeypatch.setattr(measuring, "read_whole", lambda path: names.append(path) or of_file(path))
    monkeypatch.setattr(
        jobs, "_with_content", lambda job, *rest: names.append(job.path) or of_member(job, *rest)
    )
    return names


@pytest.mark.parametrize("source", ["a.zip", "a.parquet", "part-{0..1}.tar", "URL/part-{0..1}.tar", "parts"])
def test_every_container_gives_the_rows_of_the_folder_and_is_read_once(photos, web, reads, source):
    paths = list(photos)
    Path("parts").mkdir()
    for archive in ("a.zip", "a.parquet", "parts/all.tar"):
        pack(archive, paths)
    pack("part-0.tar", paths[2:])
    pack("part-1.tar", paths[:3])
    right = extracted("photos", "other").rows[:]
    assert sorted(right[:, 0].tolist()) == sorted(float(DarkChannel()(image)) for image in photos.values())
    assert torch.equal(extracted(source := source.replace("URL", web)).rows[:], right)
    reads.clear()
    assert torch.equal(extracted(source).rows[:], right) and not reads


def test_a_table_names_files_members_and_urls_and_a_broken_image_is_skipped(photos, web):
    paths = list(photos)
    Path("bad.png").write_text("not an image")
    pack("a.tar", [*paths, "bad.png"])
    pack("a.parquet", paths)
    names = [
        paths[0],
        "a.tar::bad.png",
        f"{web}/a.tar::{Path(paths[1]).name}",
        "a.parquet::image/2",
        "bad.png",
    ]
    names += [f"{web}/{paths[3]}", "a.tar::gone.png", f"{web}/gone.png"]
    Path("t.csv").write_text("image,mos\n" + "".join(f"{name},{i * i}\n" for i, name in enumerate(names)))
    for _ in range(2):
        with pytest.warns(UserWarning) as caught:
            (data := RatedImages("t.csv", validation_share=0)).setup("fit")
        skipped = {str(one.message).removeprefix("skipped ").split(": ")[0] for one in caught}
        assert skipped == {names[i] for i in (1, 4, 6, 7)} and data.train.labels.tolist() == [0, 4, 9, 25]
    right = torch.cat([enhtorch.BIQME().features(image) for image in photos.values()])
    torch.testing.assert_close(data.train.features[:], right)


def test_an_archive_that_cannot_be_fetched_stops_the_run_and_keeps_the_rest(photos, web, reads):
    pack("0.tar", list(photos)[:2])
    with pytest.raises(enhtorch.InputError, match=r"1\.tar: could not be fetched"):
        extracted(f"{web}/{{1,0}}.tar")
    pack("1.tar", list(photos)[2:])
    assert len(extracted(f"{web}/{{1,0}}.tar")) == len(reads) == 4


@pytest.mark.parametrize("source", ["photos", "a.tar"])
def test_a_kill_loses_only_the_shard_in_hand(photos, reads, monkeypatch, source):
    pack("a.tar", photos)
    monkeypatch.setattr(shards, "_SHARD_RECORDS", 3)
    extracted(source)
    max(Path("cache").rglob("*.arrow")).unlink()
    reads.clear()
    assert (
        torch.equal(extracted(source).rows[:], extracted("photos", "other").rows[:]) and len(reads) == 1 + 4
    )


def test_a_lost_shard_of_a_finished_archive_is_measured_again(photos, reads, monkeypatch):
    pack("a.tar", photos)
    monkeypatch.setattr(shards, "_SHARD_RECORDS", 1)
    extracted("a.tar")
    sorted(Path("cache").rglob("*.arrow"))[1].unlink()
    reads.clear()
    assert len(extracted("a.tar")) == 4 and len(reads) == 1


def test_a_moved_photo_is_not_measured_again_and_a_changed_one_is(photos):
    recipe = Recipe({"test": 1}, DarkChannel())
    sizes = tight(recipe.features, 99)
    extracted("photos", recipe=recipe)
    shutil.move("photos", "moved")
    save("moved/coffee.png", small("camera"))
    rows = extracted("moved", recipe=recipe).rows[:]
    assert sum(sizes) == 5 and float(DarkChannel()(small("camera").expand(1, 3, -1, -1))) in rows


@pytest.mark.parametrize("ranks", [2, 3, 8])
def test_the_ranks_share_the_inputs_without_overlap(photos, monkeypatch, ranks):
    for number in range(3):
        pack(f"{number}.tar", photos)
    store, found = measuring.Store(Path("cache"), {}, None), []
    for rank in range(ranks):
        monkeypatch.setattr(inputs, "rank_and_count", lambda rank=rank: (rank, ranks))
        found.append(
            [one.job.path for one in inputs.Inputs(photos_in(["photos", "{0..2}.tar"])).unread(store, max)]
        )
    everything = [path for own in found for path in own]
    assert len(everything) == len(set(everything)) == 16 and max(map(len, found)) < 16


def test_for_a_gpu_workers_load_and_a_batch_spans_photos(photos, monkeypatch):
    batches, measure = [], measuring.measured_by_shape

    def watched(function, views, device, budget):
        batches.append((os.getpid(), device.type, len(views)))
        return measure(function, views, CPU, budget)

    recipe = Recipe({"test": 2}, ready_features("biqme-deep"))
    right = extracted("photos", "other", recipe).rows[:]
    monkeypatch.setattr(measuring, "measured_by_shape", watched)
    monkeypatch.setattr(measuring, "_RUN_SAMPLES", 1)
    rows = Extractor(Path("cache"), torch.device("meta"), 2).photos(recipe, list(photos)).rows[:]
    assert set(batches) == {(os.getpid(), "meta", 4)}
    torch.testing.assert_close(rows, right)


def test_a_batch_that_does_not_fit_is_halved(photos):
    recipe = SyntheticRecipe("biqme", {"gamma": 3}, 0, 64)
    sizes = tight(recipe.features, 2)
    assert extracted("photos/coffee.png", recipe=recipe).rows.shape == (4, 19) and sizes == [4, 2, 2]


def test_rows_read_as_the_matrix_that_they_stand_for(photos, monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_RECORDS", 1)
    rows = extracted("photos", recipe=SyntheticRecipe("biqme", {"gamma": 3}, 0, 32)).rows
    whole, order = rows[:], torch.randperm(16)
    assert len(rows.shards) == 4 and len(pickle.dumps(rows)) < whole.nbytes
    assert torch.equal(pickle.loads(pickle.dumps(rows))[order], whole[order])
    joined = rows.with_columns([3, 1]).side_by_side(rows.select(order).with_columns(slice(5, 9)))
    assert torch.equal(joined.select(order)[:], torch.cat([whole[:, [3, 1]], whole[order, 5:9]], 1)[order])
    assert torch.equal(rows.select(np.array([9])).followed_by(rows)[:3], whole[[9, 0, 1]])
    seen = []
    squares = Memoised(Path("cache"), rows, lambda chunk: seen.append(len(chunk)) or chunk.square())
    for part in (order[:5], order, order):
        assert torch.equal(squares[part], whole[part].square())
    assert seen[1:] == [5, 11]
