"""Archives, iterables, several metrics, and each format of the results."""

import gc
import io
import json
import os
import signal
import struct
import tracemalloc
from pathlib import Path

import openpyxl
import pyarrow.parquet
import pytest
import torch
from sample_archives import IMAGES, SCORES, SHARD, pack, png
from support import command, finish, read_rows, refusal, rows_of, save, small, start, wait_for_rows
from torch.testing import assert_close

import enhtorch
from enhtorch.io.containers.tar import Tar
from enhtorch.io.images.reading import read_photo


def scores(rows):
    return torch.tensor([float(row["score"]) for row in rows])


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.tar.bz2", "a.tar.xz", "a.zip"])
def test_an_archive_scores_as_its_files(name):
    rows = rows_of(command("score", pack(name), "--workers", 2, "--batch-megapixels", 0.02).stdout)
    assert [row["path"] for row in rows] == [f"{name}::{i:03}.png" for i in range(8)]
    assert_close(scores(rows), SCORES, atol=1e-5, rtol=0)
    assert torch.equal(enhtorch.read_image(rows[3]["path"], dtype=torch.uint8), IMAGES[3])


@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip"])
def test_a_cut_archive_keeps_its_good_rows(name):
    content = Path(pack(name)).read_bytes()
    Path(name).write_bytes(content[: len(content) * 2 // 3])
    rows = rows_of(command("score", name, status=1).stdout)
    good = [row for row in rows if not row["error"]]
    assert len(good) >= 4 and rows[-1]["path"] == name and "damaged or cut short" in rows[-1]["error"]
    assert_close(scores(good), SCORES[: len(good)], atol=1e-5, rtol=0)


@pytest.mark.parametrize("name", ["a.tar", "a.zip"])
def test_nothing_is_extracted_by_a_members_name(name, tmp_path, monkeypatch):
    (tmp_path / "inner").mkdir()
    monkeypatch.chdir("inner")
    pack(name, [("../out.png", SHARD[0][1]), (f"{tmp_path}/absolute.png", SHARD[0][1])])
    assert len(rows_of(command("score", name).stdout)) == 2
    assert [path.name for path in sorted(tmp_path.rglob("*"))] == ["inner", name]


def test_a_member_past_the_limit_is_refused_unread():
    content = bytearray(Path(pack("a.zip", SHARD[:3])).read_bytes())
    struct.pack_into("<I", content, content.index(b"PK\x01\x02") + 24, 4_000_000_000)
    Path("a.zip").write_bytes(content)
    first, second = rows_of(command("score", "a.zip", status=1).stdout)
    assert "would unpack to 4,000 MB" in first["error"] and second["score"]


def test_members_that_are_done_are_not_held():
    def peak(count):
        pack("a.tar", [(f"{i}.png", bytes(600)) for i in range(count)])
        gc.collect()  # Empties Python's list of spare tuples, which both counts then fill: it holds 2,000.
        tracemalloc.start()
        assert sum(len(member.open().read()) for member in Tar("a.tar").members()) == 600 * count
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(4300)[0] - peak(2500)[0] < 1800 * 10


def test_read_image_takes_bytes_and_open_files():
    content = SHARD[0][1]
    Path("a.png").write_bytes(content)
    with Path("a.png").open("rb") as file:
        for source in (content, bytearray(content), io.BytesIO(content), file):
            assert torch.equal(enhtorch.read_image(source, dtype=torch.uint8), IMAGES[0])
        with pytest.raises(enhtorch.InputError, match=r"a\.png.*seek\(0\)"):
            enhtorch.read_image(file)


def test_any_iterable_is_scored():
    import datasets

    table = datasets.Dataset.from_dict({"image": [png(x) for x in IMAGES]}).cast_column(
        "image", datasets.Image()
    )
    undecoded = table.cast_column("image", datasets.Image(decode=False))
    arrays = (x.permute(1, 2, 0).numpy() for x in IMAGES)
    for images in (torch.utils.data.DataLoader(IMAGES, 3), table["image"], undecoded["image"], arrays):
        assert_close(enhtorch.score_images(images), SCORES, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("images", "advice"),
    [
        ([torch.rand(32, 32, 3)], r"images\[0\].*movedim"),
        ([torch.rand(3, 32, 32).numpy()], r"transpose\(1, 2, 0\)"),
        (torch.rand(3, 32, 32), r"pass \[image\]"),
        (torch.rand(2, 4, 3, 32, 32), "videos"),
        ([(torch.rand(3, 32, 32), 7)], "just the images"),
    ],
)
def test_a_wrong_shape_gets_advice(images, advice):
    with pytest.raises(enhtorch.InputError, match=advice):
        enhtorch.score_images(images)


def test_several_metrics_decode_each_file_once(photos, monkeypatch):
    read = []
    monkeypatch.setattr(
        "enhtorch.jobs.score.loading.read_photo",
        lambda path, **options: read.append(path) or read_photo(path, **options),
    )
    rows = rows_of(
        command("score", "photos", "--metric", "li2016", "--metric", "biqme", "--workers", 0).stdout
    )
    assert read == list(photos) and list(rows[0]) == ["path", "li2016", "biqme", "error"]
    assert float(rows[0]["biqme"]) == pytest.approx(float(enhtorch.BIQME()(small())), abs=1e-4)


def sheet_rows(path):
    header, *rows = openpyxl.load_workbook(path).active.iter_rows()
    assert all(cell.data_type != "f" for row in rows for cell in row)
    return [{name.value: cell.value for name, cell in zip(header, row)} for row in rows]


READERS = {
    "csv": read_rows,
    "unknown": read_rows,
    "tsv": lambda path: rows_of(Path(path).read_text().replace("\t", ",")),
    "jsonl": lambda path: [json.loads(line) for line in Path(path).read_text().splitlines()],
    "json": lambda path: json.loads(Path(path).read_text()),
    "parquet": lambda path: pyarrow.parquet.read_table(path).to_pylist(),
    "xlsx": sheet_rows,
}


@pytest.mark.parametrize("ending", READERS)
def test_the_output_follows_its_ending_and_resumes(ending):
    paths = [save(f"=SUM({i}).png", image[None]) for i, image in enumerate(IMAGES)]
    command("score", *paths[:3], "--output", f"out.{ending}")
    assert "3 rows kept" in command("score", *paths, "--output", f"out.{ending}", "--resume").stderr
    rows = READERS[ending](f"out.{ending}")
    assert [row["path"] for row in rows] == [f"./{path}" for path in paths]
    assert_close(scores(rows), SCORES, atol=1e-5, rtol=0)
    assert "exists" in refusal("score", *paths, "--output", f"out.{ending}")


@pytest.mark.parametrize("ending", ["csv", "tsv", "jsonl", "json", "parquet", "xlsx"])
def test_evaluate_reads_each_format(ending):
    from enhtorch.io.tables.results import result_writer

    with result_writer(Path(f"t.{ending}"), ["path", "score", "mos"], {}) as writer:
        for i in range(9):
            writer.write({"path": f"{i}.png", "score": i / 7, "mos": float(i * i)})
    assert enhtorch.evaluate(f"t.{ending}", columns=["score"])["score"]["srcc"] == pytest.approx(1)


def test_a_kill_loses_no_row_of_a_format_that_is_written_whole():
    pack("a.tar", [(f"{i}.png", SHARD[0][1]) for i in range(300)])
    arguments = ("score", "a.tar", "--output", "out.parquet", "--batch-megapixels", 0.01)
    process = start("-m", "enhtorch", *arguments, start_new_session=True)
    wait_for_rows(process, "out.parquet.partial.jsonl")
    os.killpg(process.pid, signal.SIGKILL)
    finish(process, -signal.SIGKILL)
    kept = Path("out.parquet.partial.jsonl").read_text().count("\n")
    assert kept < 300 and f"{kept} rows kept" in command(*arguments, "--resume").stderr
    assert len(READERS["parquet"]("out.parquet")) == 300 and not Path("out.parquet.partial.jsonl").exists()
