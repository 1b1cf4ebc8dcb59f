"""Names in archives, Parquet shards, and `enhtorch filter`."""

import io
import json
import struct
import tarfile
import zipfile
from pathlib import Path

import datasets
import pyarrow
import pyarrow.parquet
import pytest
import torch
from sample_archives import IMAGES, SCORES, SHARD, pack, png
from support import command, read_rows, refusal, rows_of, save

import enhtorch
from enhtorch.io.tables.ratings import read_ratings

BEST = sorted(SCORES.argsort(descending=True)[:4].tolist())


def scored(*arguments, status=0):
    command("score", *arguments, "--output", "t.csv", "--overwrite", status=status)
    return read_rows("t.csv")


def reopened(rows):
    return all(
        torch.equal(enhtorch.read_image(row["path"], dtype=torch.uint8), x) for row, x in zip(rows, IMAGES)
    )


@pytest.mark.parametrize(("encoding", "flags"), [("utf-8", ()), ("cp932", ("--name-encoding", "cp932"))])
def test_a_zip_name_without_the_flag(encoding, flags):
    stored = "夜景.png".encode(encoding)
    content = Path(pack("a.zip", [("x" * len(stored), png(IMAGES[0]))])).read_bytes()
    Path("a.zip").write_bytes(content.replace(b"x" * len(stored), stored))
    rows = scored("a.zip", *flags)
    assert rows[0]["path"] == "a.zip::夜景.png" and reopened(rows)
    command("filter", "t.csv", "--best", 1, "--output", "kept")
    assert Path("kept/夜景.png").exists()


@pytest.mark.filterwarnings("ignore:Duplicate")
@pytest.mark.parametrize("path", ["a.tar", "a.zip"])
def test_a_name_that_occurs_twice_means_one_image(path):
    rows = scored(
        pack(path, [(f"a.{name[4:]}", part + name.encode() * name.endswith("txt")) for name, part in SHARD])
    )
    assert len({row["path"] for row in rows}) == 8 and reopened(rows)
    command("filter", "t.csv", "--best", 0.5, "--output", "kept")
    assert Path(f"kept/a-{BEST[-1] + 1}.png").read_bytes() == png(IMAGES[BEST[-1]])
    assert Path(f"kept/a-{BEST[-1] + 1}.txt").read_text() == f"a cat{BEST[-1]:03}.txt"


def test_odd_members_are_sniffed_or_counted():
    members = [
        ("3f9a", png(IMAGES[0])),
        ("1.png_left", png(IMAGES[1])),
        ("LICENSE", b"text"),
        ("1.txt", b"BMW"),
    ]
    result = command("score", pack("a.tar", members))
    assert len(rows_of(result.stdout)) == 2 and "skipped 2 other files" in result.stderr


def test_deflate64_is_called_that():
    content = bytearray(Path(pack("a.zip", SHARD[:1])).read_bytes())
    struct.pack_into("<H", content, content.index(b"PK\1\2") + 10, 9)
    Path("a.zip").write_bytes(content)
    assert scored("a.zip", status=1)[0]["error"].startswith("its compression method, Deflate64, is not read")


def test_labels_that_look_alike_are_one():
    labels = ["Café noir", "cafe\u0301  NOIR", "Café\xa0noir\u200b", "other"]
    Path("r.csv").write_text(
        "mos,scene,distortion,split\n" + "".join(f"{i * i},{n},{n},{n}\n" for i, n in enumerate(labels))
    )
    ratings = read_ratings("r.csv")
    assert (
        len(set(ratings.scenes)) == len(set(ratings.distortions)) == 2
        and len(read_ratings("r.csv", "café noir")) == 3
    )


def test_zstandard_is_read_and_a_cut_is_told():
    content = pyarrow.compress(Path(pack("a.tar")).read_bytes(), "zstd", asbytes=True)
    Path("a.tar.zst").write_bytes(content)
    assert reopened(rows := scored("a.tar.zst")) and len(rows) == 8
    Path("a.tar.zst").write_bytes(content[:-200])
    assert "cut short" in scored("a.tar.zst", status=1)[-1]["error"]


def test_a_dataset_of_hugging_face_is_scored_filtered_and_loaded_again():
    features = datasets.Features(
        image=datasets.Image(), label=datasets.ClassLabel(names=["a", "b"]), id=datasets.Value("int32")
    )
    columns = {
        "image": [{"bytes": png(x), "path": None} for x in IMAGES],
        "label": [0, 1] * 4,
        "id": range(8),
    }
    datasets.Dataset.from_dict(columns, features).to_parquet("data/train.parquet", batch_size=3)
    rows = scored("data", "--workers", 2)
    assert rows[7]["path"] == "data/train.parquet::image/7" and reopened(rows)
    Path("t.csv").write_bytes(b"".join(Path("t.csv").read_bytes().splitlines(True)[:5]))
    command("score", "data", "--output", "t.csv", "--resume")
    assert [row["path"] for row in read_rows("t.csv")] == [row["path"] for row in rows]
    assert "kept 4 of 8" in command("filter", "t.csv", "--best", 0.5, "--output", "kept.parquet").stderr
    kept = datasets.Dataset.from_parquet("kept.parquet", cache_dir="cache")
    assert kept.features == features and list(kept["id"]) == BEST and kept[0]["image"].size == (96, 72)
    command("filter", "t.csv", "--best", 0.5, "--output", "kept")
    assert json.loads(Path(f"kept/{BEST[0]:09}.json").read_text())["id"] == BEST[0]


def test_the_image_column_is_found_or_asked_for():
    images = [png(x) for x in IMAGES[:2]]
    pyarrow.parquet.write_table(
        pyarrow.table({"jpg": [*images, None], "hash": [b"1", b"2", b"3"]}), "a.parquet"
    )
    assert [bool(row["error"]) for row in scored("a.parquet", status=1)] == [False, False, True]
    pyarrow.parquet.write_table(pyarrow.table({"low": images[::-1], "high": images}), "b.parquet")
    assert "choose low or high with --image-column" in refusal("score", "b.parquet")
    assert reopened(scored("b.parquet", "--image-column", "high"))
    pyarrow.parquet.write_table(pyarrow.table({"url": ["x"]}), pack("c.tar") and "c.parquet")
    for name in ("c.tar", "c.parquet"):  # As img2dataset leaves them.
        Path("shards").mkdir(exist_ok=True), Path(name).rename(f"shards/{name}")
    assert len(scored("shards")) == 8


def contents(path):
    if path.endswith(".zip"):
        return {name: zipfile.ZipFile(path).read(name) for name in zipfile.ZipFile(path).namelist()}
    if path.endswith(".parquet"):
        rows = pyarrow.parquet.read_table(path).to_pylist()
        return {r["image"]["path"]: r["image"]["bytes"] for r in rows} | {
            r["image"]["path"][:4] + "txt": r["txt"].encode() for r in rows
        }
    if ".tar" in path:
        with tarfile.open(fileobj=io.BytesIO(pyarrow.input_stream(path).read())) as tar:
            return {entry.name: tar.extractfile(entry).read() for entry in tar}
    return {file.name: file.read_bytes() for file in Path(path).iterdir()}


@pytest.mark.parametrize("source", ["loose", "a.tar.gz"])
@pytest.mark.parametrize("output", ["kept", "kept.tar", "kept.tar.zst", "kept.zip", "kept.parquet"])
def test_kept_images_keep_their_bytes_and_their_captions(source, output):
    Path("loose").mkdir()
    for name, content in SHARD:
        Path("loose", name).write_bytes(content)
    scored(source if source == "loose" else pack(source))
    threshold = float(SCORES[BEST].min()) - 1e-3
    assert "4 score below" in command("filter", "t.csv", "--at-least", threshold, "--output", output).stderr
    assert contents(output) == {name: content for name, content in SHARD if int(name[:3]) in BEST}


def test_faults_directions_and_an_image_folders_table():
    for name, image in (("good", IMAGES[4]), ("dark", IMAGES[4] // 8)):
        save(f"in/{name}.png", image[None].tile(2, 1))
    Path("in/bad.png").write_text("<html>")
    Path("in/metadata.csv").write_text("file_name,text\ngood.png,a\ndark.png,b\nbad.png,c\n")
    scored("in", "--explain", status=1)
    assert (
        "dropped: 1 dark, 1 not scored"
        in command("filter", "t.csv", "--without", "dark", "--output", "a").stderr
    )
    assert Path("a/metadata.csv").read_text() == "file_name,text\ngood.png,a\n"
    rows = scored("in/good.png", "in/dark.png", "--metric", "niqe")
    command("filter", "t.csv", "--best", 0.5, "--output", "b.parquet")
    [kept] = pyarrow.parquet.read_table("b.parquet").to_pylist()
    assert (
        f"in/{kept['image']['path']}" == min(rows, key=lambda row: float(row["score"]))["path"]
        and kept["text"] in "ab"
    )


def test_members_stay_inside_and_nothing_is_replaced_or_half_written():
    scored(pack("a.tar", [("../../out.png", png(IMAGES[0])), ("/root.png", png(IMAGES[1]))]))
    command("filter", "t.csv", "--best", 1, "--output", "deep/kept")
    assert sorted(str(path) for path in Path().rglob("*.png")) == [
        "deep/kept/_/_/out.png",
        "deep/kept/root.png",
    ]
    assert "never overwritten" in refusal("filter", "t.csv", "--best", 1, "--output", "a.tar", "--overwrite")
    assert "exists" in refusal("filter", "t.csv", "--best", 1, "--output", "deep/kept", "--overwrite")
    pack("a.tar", [("../../out.png", png(IMAGES[0]))])
    for output in ("new/kept", "new/kept.tar"):
        assert "has changed since" in refusal("filter", "t.csv", "--best", 1, "--output", output)
    assert not list(Path("new").iterdir())


def test_a_threshold_keeps_its_own_value():
    rows = [f"{save(f'in/{n}.png', IMAGES[n][None])},{score}" for n, score in enumerate((0.4, 0.5, 0.6))]
    Path("t.csv").write_text("\n".join(["path,score", *rows]))
    command("filter", "t.csv", "--at-least", 0.5, "--at-most", 0.5, "--output", "kept")
    assert [path.name for path in Path("kept").iterdir()] == ["1.png"]


def test_a_table_of_captions_that_names_no_file_is_told():
    scored(*(save(f"in/{n}.png", IMAGES[n][None]) for n in range(2)))
    Path("in/metadata.csv").write_text("name,text\n0.png,a\n1.png,b\n")
    assert (
        "no column is called file_name" in command("filter", "t.csv", "--best", 0.5, "--output", "a").stderr
    )
