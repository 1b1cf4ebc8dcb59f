"""`enhtorch filter` keeps or drops a sample whole, and accounts for every file."""

import io
import json
import os
import tarfile
import zipfile
from pathlib import Path

import datasets
import pyarrow
import pyarrow.parquet
import pytest
from sample_archives import IMAGES, pack, png
from support import command, read_rows, refusal

from enhtorch.io.containers.tar import import_zstd
from enhtorch.io.tables import parts

GOOD, DARK = png(IMAGES[4]), png(IMAGES[4] // 10)
# As an image, this mask of the good photo would be dropped, and that of the dark photo kept.
GOOD_MASK, DARK_MASK = png(IMAGES[5] // 10), png(IMAGES[5])


def lay_out(files, container="set"):
    if container != "set":
        return pack(container, list(files.items()))
    for name, content in files.items():
        Path(container, name).parent.mkdir(parents=True, exist_ok=True)
        Path(container, name).write_bytes(content)
    return container


def halved(*inputs, output="kept", options=()):
    """Keep the better half, and return the messages."""
    command("score", *inputs, "--output", "t.csv", "--overwrite")
    return command("filter", "t.csv", "--best", 0.5, "--output", output, *options).stderr


def tree(folder):
    return {f.relative_to(folder).as_posix(): f.read_bytes() for f in Path(folder).rglob("*") if f.is_file()}


def members(path):
    with tarfile.open(path) as tar:
        return {entry.name: tar.extractfile(entry).read() for entry in tar}


def as_parquet(table):
    pyarrow.parquet.write_table(table, file := io.BytesIO())
    return file.getvalue()


def lines(*rows):
    return "".join(json.dumps(row) + "\n" for row in rows).encode()


@pytest.mark.parametrize("container", ["set", "a.tar", "a.zip"])
@pytest.mark.parametrize(
    "names",
    [
        ("{}.png", "{}.mask.png", "{}.txt"),
        ("{}.png", "{}.seg.small.png", "{}.png.json"),
        ("images/train/{}.png", "masks/train/{}.png", "labels/train/{}.txt"),
        ("{}_jpg.rf.1f.png", "{}_jpg.rf.1f.mask.png", "{}_jpg.rf.1f.txt"),
    ],
)
def test_a_sample_follows_its_main_image(container, names):
    good = {name.format("a"): part for name, part in zip(names, (GOOD, GOOD_MASK, b"1"))}
    dark = {name.format("b"): part for name, part in zip(names, (DARK, DARK_MASK, b"2"))}
    said = halved(lay_out(dict(reversed((good | dark).items())), container))
    assert tree("kept") == good and "kept 1 of 2 samples" in said and "left out" not in said


def test_a_key_joins_images_in_a_tar_file_unless_it_is_a_series():
    halved(pack("a.tar", [("0.left.png", GOOD), ("0.right.png", DARK), ("0.cls", b"3"), ("1.png", DARK)]))
    assert sorted(tree("kept")) == ["0.cls", "0.left.png", "0.right.png"]
    series = [(f"cat.{number}.png", (GOOD, DARK)[number % 2]) for number in range(18)]
    assert "kept 9 of 18" in halved(pack("b.tar", series), output="cats")


def test_loose_images_of_one_stem_are_two_samples_with_one_caption():
    halved(lay_out({"a.png": GOOD, "a.jpg": DARK, "a.txt": b"both"}))
    assert sorted(tree("kept")) == ["a.png", "a.txt"]


def test_labels_beside_the_folder_that_was_scored_go_along():
    files = {"images/val/a.png": GOOD, "labels/val/a.txt": b"0 .5 .5 1 1", "data.yaml": b"names: [cat]"}
    lay_out(files | {"images/val/b.png": DARK, "labels/val/b.txt": b"", "keys.yaml": b"token: 1", "x/y": b""})
    said = halved("set/images/val")
    assert tree("kept") == files and "set/keys.yaml" in said and "set/x/" in said


@pytest.mark.parametrize("container", ["set", "a.tar", "a.zip"])
@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        ("metadata.csv", b"file_name,text\r\n", b'images/%s.png,"two\r\nlines"\r\n'),
        ("metadata.csv", b"\xef\xbb\xbftext;image_file_name\n", b"caf\xe9;.\\images\\%s.png\n"),
        ("metadata.csv", b"Our photos\n\nmy text\tFile Name \t\n", b"a, b\timages/%s.png\t\n"),
        ("images/metadata.jsonl", b"", b'{"file_names": ["%s.png"], "n": 1.10}\n'),
        ("metadata.jsonl", b"", b'{"turn": [{"file_name": "images/%s.png"}]}\n'),
    ],
)
def test_metadata_keeps_the_kept_rows_byte_for_byte(container, name, header, row):
    dot = "./" * (container == "a.tar")
    files = {name: header + row % b"b" + row % b"a", "images/a.png": GOOD, "images/b.png": DARK}
    halved(lay_out({dot + name: content for name, content in files.items()}, container))
    kept = {name.removeprefix("images/"): content for name, content in tree("kept").items()}
    assert kept == {name.removeprefix("images/"): header + row % b"a", "a.png": GOOD}


@pytest.mark.parametrize("container", ["set", "a.tar"])
def test_a_row_of_metadata_joins_the_files_that_it_names(container):
    rows = [
        {"file_name": f"{n}.png", "mask_file_name": f"m/{m}.png", "x_file_name": "x.bin"}
        for n, m in ("a1", "b2")
    ]
    files = {"a.png": GOOD, "m/1.png": GOOD_MASK, "x.bin": b"shared"}
    halved(lay_out(files | {"b.png": DARK, "m/2.png": DARK_MASK, "metadata.jsonl": lines(*rows)}, container))
    assert tree("kept") == files | {"metadata.jsonl": lines(rows[0])}


def test_a_parquet_table_above_the_scored_folder_keeps_its_types():
    table = pyarrow.table(
        {"file_name": ["in/b.png", "in/a.png", "in/c.png"], "n": pyarrow.array([1, 2, 3], "int8")}
    )
    lay_out({"in/a.png": GOOD, "in/b.png": DARK, "metadata.parquet": as_parquet(table)})
    assert "the entry for in/c.png in set/metadata.parquet" in halved("set/in")
    assert pyarrow.parquet.read_table("kept/metadata.parquet") == table.slice(1, 1)
    command("filter", "t.csv", "--best", 0.5, "--output", "kept.parquet")
    assert pyarrow.parquet.read_table("kept.parquet")["n"].type == pyarrow.int8()
    replacing = ("--output", "set/metadata.parquet", "--overwrite")
    assert "is an input" in refusal("filter", "t.csv", "--best", 0.5, *replacing)
    assert pyarrow.parquet.read_table("set/metadata.parquet") == table


@pytest.mark.parametrize("name", ["train2017/_annotations.coco.json", "annotations/instances_train2017.json"])
def test_coco_is_cut_down_to_the_kept_images(name):
    images = [{"id": 5, "file_name": "b.png"}, {"id": 9, "file_name": "a.png"}]
    boxes = [{"id": number, "image_id": image} for number, image in enumerate((9, 5, 9))]
    coco = {"info": {"year": 2017}, "images": images, "annotations": boxes, "categories": [{"id": 1}]}
    files = {"train2017/a.png": GOOD, "train2017/b.png": DARK}
    lay_out(files | dict.fromkeys([name, "annotations/instances_val2017.json"], json.dumps(coco).encode()))
    assert "instances_val2017.json" in halved("set")
    [written] = Path("kept").rglob("*.json")
    assert json.loads(written.read_text()) == coco | {"images": images[1:], "annotations": boxes[::2]}


def test_columns_get_their_types_in_a_parquet_file():
    rows = "file_name,label,code,weight,ok,text\n"
    rows += "a.png,3,007,0.5,True,x\na.png,4,1,,false,y\nb.png,5,1,1,True,z\n"
    files = {"a.png": GOOD, "a.mask.png": GOOD_MASK, "a.npy": b"\x93", "b.png": DARK}
    halved(lay_out(files | {"metadata.csv": rows.encode()}), output="kept.parquet")
    [row] = datasets.Dataset.from_parquet("kept.parquet", cache_dir="cache")
    assert row.pop("image").size == row.pop("mask.png").size == (96, 72)
    assert row == {
        "label": [3, 4],
        "code": ["007", "1"],
        "weight": [0.5, None],
        "ok": [True, False],
        "text": ["x", "y"],
        "npy": b"\x93",
    }


def test_a_column_of_mixed_types_becomes_json():
    rows = lines({"file_name": "a.png", "x": 1, "y": 1}, {"file_name": "b.png", "x": ["a"], "y": 0.5})
    command("score", lay_out({"a.png": GOOD, "b.png": DARK, "metadata.jsonl": rows}), "--output", "t.csv")
    assert (
        "column x has no one type" in command("filter", "t.csv", "--best", 1, "--output", "k.parquet").stderr
    )
    assert pyarrow.parquet.read_table("k.parquet", columns=["x", "y"]).to_pydict() == {
        "x": ["1", '["a"]'],
        "y": [1, 0.5],
    }


def test_a_parquet_row_with_a_list_of_images_is_one_sample():
    cells = [[{"bytes": content, "path": "p.png"} for content in row] for row in ((DARK, GOOD), (GOOD, DARK))]
    # An older pyarrow cannot write string views to Parquet.
    text = pyarrow.string_view() if int(pyarrow.__version__.split(".")[0]) >= 21 else pyarrow.string()
    table = pyarrow.table({"images": cells, "text": pyarrow.array(["b", "a"], text)})
    pyarrow.parquet.write_table(table, "a.parquet")
    assert "kept 1 of 2" in halved("a.parquet", output="kept.parquet")
    assert read_rows("t.csv")[3]["path"] == "a.parquet::images/1/1"
    assert pyarrow.parquet.read_table("kept.parquet") == pyarrow.parquet.read_table("a.parquet").slice(1)
    command("filter", "t.csv", "--best", 0.5, "--output", "kept")
    kept = tree("kept")
    assert json.loads(kept.pop("000000001.json")) == {"text": "a", "images": [{"path": "p.png"}] * 2}
    assert kept == {"000000001.images.0.png": GOOD, "000000001.images.1.png": DARK}


def test_shards_of_one_name_stay_apart():
    for split in ("train", "test"):
        Path(split).mkdir()
        pack(f"{split}/000.tar", [("0.png", GOOD), ("1.png", DARK)])
    halved("train", "test")
    assert sorted(tree("kept")) == ["test/000/0.png", "train/000/0.png"]


def test_every_stray_file_is_named_however_many_there_are():
    strays = {f"{number}.dat": b"" for number in range(30)}
    assert "10 more" in halved(lay_out({"a.png": GOOD, "b.png": DARK} | strays))
    assert set(Path("kept.left-out.txt").read_text().split()) == {f"set/{name}" for name in strays}


def test_thumbnails_of_a_network_drive_are_not_scored():
    files = {"a.png": GOOD, "@eaDir/a.png/SYNOPHOTO_THUMB_M.png": GOOD, "#recycle/b.png": DARK}
    command("score", lay_out(files), lay_out(files, "a.tar"), "--output", "t.csv")
    assert [row["path"] for row in read_rows("t.csv")] == ["set/a.png", "a.tar::a.png"]


@pytest.mark.parametrize("container", ["set", "a.tar", "a.zip"])
@pytest.mark.parametrize("changed", ["a.png", "b.png"])
def test_an_input_that_changed_is_refused(container, changed):
    files = {"a.png": GOOD + b"1", "b.png": DARK + b"1"}
    command("score", lay_out(files, container), "--output", "t.csv")
    lay_out(files | {changed: files[changed][:-1] + b"2"}, container)
    before = set(Path().iterdir())
    assert "has changed since it was scored" in refusal("filter", "t.csv", "--best", 0.5, "--output", "kept")
    assert set(Path().iterdir()) == before


def test_without_a_record_a_newer_input_gets_a_warning_and_a_missing_one_an_error():
    pack("a.tar", [("a.png", GOOD)])
    Path("t.csv").write_text("path,score\na.tar::a.png,1\na.tar::b.png,0\n")
    os.utime("t.csv", (0, 0))
    assert "may have changed" in command("filter", "t.csv", "--at-least", 1, "--output", "a").stderr
    assert "not in that archive" in refusal("filter", "t.csv", "--at-least", 0, "--output", "b")


@pytest.mark.parametrize(("column", "kept"), [("NIQE", "a"), ("noise", "a"), ("biqme", "b"), ("mine", "b")])
def test_best_knows_which_end_is_better(column, kept):
    lay_out({"a.png": GOOD, "b.png": DARK})
    Path("t.csv").write_text("path,niqe,noise,biqme,mine\nset/a.png,1,0,0,0\nset/b.png,2,1,1,1\n")
    said = command("filter", "t.csv", "--best", 0.5, "--column", column, "--output", "kept").stderr
    assert list(tree("kept")) == [f"{kept}.png"] and ("--lower-is-better" in said) == (column == "mine")


@pytest.mark.parametrize("table", ["t.csv", "t.parquet"])
def test_where_compares_sizes_and_words(table):
    lay_out({"a.png": GOOD, "b.png": DARK, "c.png": png(IMAGES[4, :, :, :64])})
    command("score", "set", "--sizes", "--explain", "--output", table)
    if table == "t.csv":
        assert [(row["width"], row["height"]) for row in read_rows(table)][1:] == [("96", "72"), ("64", "72")]
    said = command(
        "filter", table, "--where", "width >= 96", "--where", "dark<0.5", "--output", "kept"
    ).stderr
    assert list(tree("kept")) == ["a.png"] and "1 not dark<0.5, 1 not width>=96" in said
    assert "kept 3" in command("filter", table, "--where", "verdict!=odd", "--output", "all").stderr


@pytest.mark.parametrize("text", ["width", "width>=1 and height>=1", "width>=2*3", "width=>1", "a>nan"])
def test_where_evaluates_nothing(text):
    assert "--where" in refusal("filter", "t.csv", "--where", text, "--output", "kept")


@pytest.mark.parametrize("table", ["t.csv", "t.tsv", "t.jsonl", "t.json", "t.parquet"])
def test_a_table_read_in_parts_gives_the_same(table, monkeypatch):
    names = [f'{number},"\n.png' for number in range(12)]
    command("score", pack("a.tar", list(zip(names, [GOOD, DARK] * 6))), "--output", table)
    monkeypatch.setattr(parts, "PART_BYTES", 100)
    monkeypatch.setattr(parts, "_PART_ROWS", 5)
    command("filter", table, "--best", 0.5, "--output", "kept.tar")
    assert list(members("kept.tar")) == names[::2]


def test_a_mirror_keeps_each_inputs_name_format_and_headers():
    files = {"./a.png": GOOD, "./a.txt": b"x", "./b.png": DARK}
    table = pyarrow.table({"image": [DARK, GOOD], "n": pyarrow.array([1, 2], "uint8")})
    pyarrow.parquet.write_table(table, "c.parquet")
    inputs = [lay_out(files, name) for name in ("set", "a.tar.gz", "b.zip")]
    halved(
        *inputs,
        "c.parquet",
        pack("d.tar", [("0.png", DARK)]),
        pack("e.tar", [("0.png", GOOD)]),
        options=["--mirror"],
    )
    assert sorted(path.name for path in Path("kept").iterdir()) == [
        "a.tar.gz",
        "b.zip",
        "c.parquet",
        "d.tar",
        "e.tar",
        "set",
    ]
    assert members("kept/a.tar.gz") == {"./a.png": GOOD, "./a.txt": b"x"} and not members("kept/d.tar")
    assert sorted(tree("kept/set")) == ["a.png", "a.txt"]
    [new, old] = (zipfile.ZipFile(path).infolist()[0] for path in ("kept/b.zip", "b.zip"))
    assert (new.date_time, new.compress_type, new.CRC) == (old.date_time, old.compress_type, old.CRC)
    assert pyarrow.parquet.read_table("kept/c.parquet") == table.slice(1)


def test_a_mirror_resumes_under_its_own_rule_and_clears_what_a_kill_left():
    from enhtorch.jobs.filter.outputs import temporary_folder_of

    for number in range(3):
        pack(f"{number}.tar", [("a.png", GOOD), ("b.png", DARK), ("stray.dat", b"")])
    halved("{0..2}.tar", options=["--mirror"])
    whole, first = tree("kept"), Path("kept/0.tar").stat().st_ino
    temporary_folder_of(Path("kept")).mkdir()
    Path("kept/1.tar").rename(temporary_folder_of(Path("kept")) / "output-1")
    call = ("filter", "t.csv", "--mirror", "--output", "kept", "--best")
    assert "add --resume" in refusal(*call, 0.5) and "was begun with" in refusal(*call, 0.6, "--resume")
    assert command(*call, 0.5, "--resume").stderr.count("stray.dat") == 3
    assert tree("kept") == whole and Path("kept/0.tar").stat().st_ino == first
    assert not list(Path().glob(".*"))


def test_a_shard_with_a_long_zstandard_window_is_read():
    zstd = import_zstd()
    with zstd.open("a.tar.zst", "w", options={zstd.CompressionParameter.window_log: 28}) as file:
        file.write(Path(pack("a.tar")).read_bytes())
    assert "kept 4 of 8" in halved("a.tar.zst")
