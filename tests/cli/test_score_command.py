import json
import os
import re
import shutil
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from support import command, finish, read_rows, refusal, rows_of, save, small, start

import enhtorch
from enhtorch.metrics.registry import build_metric
from enhtorch.runtime.batches import Batch, measured, runs_of


def scores(rows):
    return [float(row["score"]) for row in rows]


def test_it_gives_the_librarys_scores_and_features_in_order(photos):
    result, metric = command("score", "photos", "--features"), enhtorch.BIQME()
    rows = rows_of(result.stdout)
    assert [row["path"] for row in rows] == list(photos)
    assert list(rows[0]) == ["path", "score", "error", *metric.feature_names]
    for row, image in zip(rows, photos.values()):
        expected = [float(metric(image)), *metric.features(image)[0].tolist()]
        assert [float(row[name]) for name in ("score", *metric.feature_names)] == pytest.approx(
            expected, 1e-4
        )
    assert metric.model in result.stderr and "4 scored, 0 failed" in result.stderr


def test_workers_and_batches_change_no_row(photos):
    for i in range(8):
        save(f"photos/{i}.png", small()[..., : 40 + i // 3, :] // (1 + i))
    alone = rows_of(command("score", "photos", "--workers", 0).stdout)
    shared = rows_of(command("score", "photos", "--workers", 2, "--batch-megapixels", 0.01).stdout)
    assert [row["path"] for row in shared] == [row["path"] for row in alone]
    assert scores(shared) == pytest.approx(scores(alone), abs=1e-4)


def test_bad_files_get_a_row_and_the_rest_go_on(photos):
    Path("photos/empty.png").touch()
    Path("photos/notes.txt").touch()
    save("photos/tiny.png", small()[..., :8, :8])
    result = command("score", "photos", "gone.png", "--max-megapixels", 0.02, status=1)
    errors = {Path(row["path"]).stem: row["error"] for row in rows_of(result.stdout) if not row["score"]}
    causes = {
        "empty": "is empty",
        "tiny": "at least 16x16",
        "gone": "No such file",
        "motorcycle": "the limit",
    }
    assert set(errors) == set(causes) and all(causes[name] in errors[name] for name in causes)
    assert "skipped 1 " in result.stderr and "3 scored, 4 failed" in result.stderr


def test_any_name_opens_from_the_table_and_none_is_a_formula():
    names = ["=1+1.png", "-a.png", "@b.png", 'c, "d";\n東京.png', os.fsdecode(b"\xff\xfe.png")]
    for name in names:
        save(name, small())
    command("score", ".", "--output", "out.csv")
    command("score", ".", "--output", "out.jsonl")
    lines = [json.loads(line) for line in Path("out.jsonl").read_text().splitlines()]
    for rows in (read_rows("out.csv"), lines):
        assert sorted(Path(row["path"]) for row in rows) == sorted(map(Path, names))
        assert not any(row["path"][0] in "=+-@" for row in rows)
    assert "5 rows kept, 0 to score" in command("score", ".", "--output", "out.csv", "--resume").stderr


def test_paths_come_from_a_list(photos):
    Path("list.txt").write_bytes("photos\\coffee.png\r\n\r\nphotos/astronaut.png\r\n".encode("utf-16"))
    from_file = command("score", "--files-from", "list.txt").stdout
    assert [Path(row["path"]).stem for row in rows_of(from_file)] == ["coffee", "astronaut"]
    assert (
        command("score", "--files-from", "-", input="photos/coffee.png\0photos/astronaut.png").stdout
        == from_file
    )


def test_pictures_are_drawn(photos):
    command("score", "photos", "--histogram", "h.png", "--sheet", "s.jpg")
    assert all(Image.open(name).convert("L").entropy() > 0.5 for name in ("h.png", "s.jpg"))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "name at least one file"),
        (["photos", "--output", "photos/coffee.png", "--overwrite"], "inputs are never overwritten"),
        (["photos", "--output", "mine.csv"], "mine.csv: exists"),
        (["photos", "--output", "mine.csv", "--resume"], "cannot be resumed without"),
        (["photos", "--resume"], "needs --output"),
        (["photos", "--weights", "mine.csv"], "not a safetensors file"),
        (["photos", "--device", "toaster"], "device toaster cannot be used"),
        (["photos", "--metric", "pcqi"], "needs --reference"),
        (["photos", "--reference", "photos"], "takes no reference"),
        (["photos", "--histogram", "h.txt"], "must end in"),
    ],
)
def test_a_wrong_call_is_refused_and_touches_nothing(photos, arguments, cause):
    Path("mine.csv").write_text("my own table\n")
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert cause in refusal("score", *arguments)
    assert before == {path: path.read_bytes() for path in Path().rglob("*.*")}


@pytest.mark.parametrize("name", ["pcqi", "cpcqi", "riqmc", "rciqm"])
def test_references_are_matched_by_name(photos, name):
    dim = photos["photos/coffee.png"] // 2
    for path in ("edited/coffee.bmp", "edited/chelsea.png", "edited/stranger.png"):
        save(path, dim)
    result = command("score", "edited", "--metric", name, "--reference", "photos", status=1)
    resized, matched, unmatched = rows_of(result.stdout)
    expected = float(build_metric(name)(dim, photos["photos/coffee.png"]))
    assert float(matched["score"]) == pytest.approx(expected, abs=1e-4)
    assert "to one size" in resized["error"] and "no reference" in unmatched["error"]
    one = command("score", "edited", "--metric", name, "--reference", "photos/coffee.png")
    assert scores(rows_of(one.stdout)) == pytest.approx([expected] * 3, abs=1e-4)


@pytest.mark.parametrize(("name", "other"), [("riqmc", "rciqm"), ("rciqm", "riqmc")])
def test_signatures_serve_without_the_originals(photos, name, other):
    for path, image in photos.items():
        save(path.replace("photos", "edited"), image // 2)
    expected = rows_of(command("score", "edited", "--metric", name, "--reference", "photos").stdout)
    command("signature", "photos", "--metric", name, "--output", "s.json")
    shutil.rmtree("photos")
    actual = rows_of(command("score", "edited", "--metric", name, "--signatures", "s.json").stdout)
    assert scores(actual) == pytest.approx(scores(expected), abs=1e-5)
    assert f"signatures for {name}" in refusal("score", "edited", "--metric", other, "--signatures", "s.json")


def test_a_batch_that_does_not_fit_is_split():
    def measure(batch):
        if batch.images.sum() > 5:
            raise torch.OutOfMemoryError
        return 2 * batch.images

    batch = Batch([0, 1, 2, 3, 4], torch.tensor([[1], [2], [9], [3], [4]]), None)
    cpu, failure = torch.device("cpu"), "does not fit in the memory of cpu"
    assert list(measured(measure, batch, cpu)) == [(0, [2]), (1, [4]), (2, failure), (3, [6]), (4, [8])]
    assert list(measured(lambda batch: torch.empty(2**60, dtype=torch.uint8), batch, cpu))[-1] == (4, failure)


def test_batches_are_sized_by_pixels():
    assert list(runs_of([3, 3, 3, 20, 1, 1], lambda pixels: pixels, 7)) == [[3, 3], [3], [20], [1, 1]]


def test_help_and_version_need_no_torch():
    for arguments in (["--help"], ["score", "--help"], ["--version"]):
        out, imports = finish(start("-X", "importtime", "-m", "enhtorch", *arguments))
        assert "enhtorch" in out and "enhtorch.cli" in imports and " torch" not in imports


def test_a_missing_extra_is_named(photos, monkeypatch):
    for module in ("lightning", "fastapi", "matplotlib"):
        monkeypatch.setitem(sys.modules, module, None)
    assert "'train' extra" in refusal("train", "fit")
    assert "'study' extra" in refusal("rate", "photos")
    assert "'plot' extra" in refusal("score", "photos", "--histogram", "h.png")


def test_the_demo_ranks_its_versions():
    lines = command("demo").stdout.splitlines()[1:]
    for line in lines:
        original, spoilt, enhanced, trained = map(float, re.findall(r"\d\.\d\d", line))
        assert spoilt + 0.3 < min(original, enhanced, trained)
    assert len(lines) == 3 and Image.open("enhtorch-demo/demo.png").width > 1000


def test_a_reference_from_another_folder_is_not_taken():
    for path in ("truth/a/0.png", "out/a/0.png", "out/b/0.png"):
        save(path, small())
    own, other = rows_of(command("score", "out", "--metric", "psnr", "--reference", "truth", status=1).stdout)
    assert float(own["score"]) == 100 and "no reference" in other["error"]


@pytest.mark.parametrize(("has_it", "dtype"), [(True, "bfloat16"), (False, "torch.float16")])
def test_half_means_bfloat16_on_a_cpu_that_has_it_and_a_run_keeps_its_type(
    photos, monkeypatch, has_it, dtype
):
    line = ("--metric", "biqme-deep", "--half", "--device", "cpu", "--output", "half.csv", "--workers", 0)
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"avx512_bf16": has_it}, raising=False)
    assert dtype in command("score", "photos/coffee.png", *line).stderr
    monkeypatch.setattr("torch.cpu.get_capabilities", lambda: {"avx512_bf16": not has_it})
    assert dtype in command("score", "photos", *line, "--resume").stderr
