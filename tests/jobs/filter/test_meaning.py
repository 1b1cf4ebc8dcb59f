"""A filtered dataset means what its input meant. Outputs are loaded as their users would load them."""

import io
import json
import shutil
import tarfile
from pathlib import Path

import datasets
import pyarrow
import pyarrow.parquet
import pytest
import torchvision
from sample_archives import IMAGES, pack, png
from support import command, refusal

from enhtorch.jobs.filter import planning, sources, writing

PHOTO = png(IMAGES[0, :, :16, :16])


def laid_out(scores, others=(), container="set"):
    """Write the images with a table of these scores, and the other files."""
    files = dict.fromkeys(scores, PHOTO) | {name: text.encode() for name, text in dict(others).items()}
    for name, content in files.items() if container == "set" else ():
        Path("set", name).parent.mkdir(parents=True, exist_ok=True)
        Path("set", name).write_bytes(content)
    start = "set/" if container == "set" else f"{pack(container, list(files.items()))}::"
    rows = (f"{start}{name},{score}\n" for name, score in scores.items() if score is not None)
    Path("t.csv").write_text("path,score\n" + "".join(rows))


def filtered(*options, output="kept"):
    return command("filter", "t.csv", "--at-least", 1, "--output", output, *options).stderr


def names(folder="kept"):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def loaded(path, **options):
    return datasets.load_dataset(path, cache_dir="cache", split="train", **options)


CLASSES = {
    f"{kind}/{kind}{n}.png": int(kind != "cats" and n > 0)
    for kind in ("bats", "cats", "dogs")
    for n in range(3)
}


@pytest.mark.parametrize("output", ["kept", "kept.tar", "kept.zip"])
@pytest.mark.parametrize("container", ["set", "a.tar"])
def test_an_emptied_class_is_named_and_the_others_keep_their_numbers(container, output):
    laid_out(CLASSES)
    laid_out(CLASSES, container=container)
    said = filtered(output=output)
    assert "cats: kept 0, dropped 3" in said and "dogs: kept 2, dropped 1" in said
    assert said.partition("no image is left")[2].splitlines()[1].endswith("cats")
    if output != "kept":
        shutil.unpack_archive(output, "kept")
    before, after = (
        {
            Path(path).name: label
            for path, label in torchvision.datasets.ImageFolder(top, allow_empty=True).samples
        }
        for top in ("set", "kept")
    )
    assert len(after) == 4 and after.items() <= before.items()


@pytest.mark.parametrize("container", ["set", "a.zip"])
def test_class_folders_become_the_labels_of_a_parquet_file(container):
    laid_out(CLASSES)
    whole = loaded("imagefolder", data_dir="set")
    laid_out(CLASSES, container=container)
    filtered(output="kept.parquet")
    kept = loaded("parquet", data_files="kept.parquet")
    assert kept.features == whole.features and list(kept["label"]) == [0, 0, 2, 2]


def test_a_folder_for_each_sample_goes_with_its_sample():
    laid_out({"1/a.png": 1, "2/a.png": 0})
    assert "same file names" not in filtered() and [path.name for path in Path("kept").iterdir()] == ["1"]


def write_classes(path, classes):
    features = datasets.Features(image=datasets.Image(), label=datasets.ClassLabel(names=classes))
    rows = {"image": [{"bytes": PHOTO, "path": None}] * 2, "label": [0, 1]}
    datasets.Dataset.from_dict(rows, features).to_parquet(path)


def test_class_numbers_that_mean_different_things_are_not_merged_and_keep_their_names():
    write_classes("a.parquet", ["cat", "dog"])
    write_classes("b.parquet", ["dog", "fox"])
    Path("t.csv").write_text(
        "path,score\n" + "".join(f"{s}.parquet::image/{i},{i}\n" for s in "ab" for i in (0, 1))
    )
    assert "other names for its class" in refusal("filter", "t.csv", "--at-least", 1, "--output", "k.parquet")
    filtered()
    assert [json.loads(Path(f"kept/{s}/000000001.json").read_text())["label_name"] for s in "ab"] == [
        "dog",
        "fox",
    ]
    for options in (["--mirror"], ["--mirror", "--resume"]):
        said = filtered(*options, output="mirror")
        assert "label dog: kept 1, dropped 1" in said and "label cat" in said.partition("no image is left")[2]
    kept = loaded("parquet", data_files="mirror/b.parquet")
    assert kept.features["label"].int2str(list(kept["label"])) == ["fox"]


@pytest.mark.parametrize("container", ["set", "a.tar"])
@pytest.mark.parametrize(("first", "second"), [("high", "low"), ("truth", "input"), ("gt", "hazy")])
@pytest.mark.parametrize("scored", ["both", "first", "second"])
def test_a_pair_is_kept_or_dropped_whole(container, first, second, scored):
    leads = {f"train/{first}/{n}.png": None if scored == "second" else n for n in (0, 1)}
    others = {f"train/{second}/{n}.jpg": {"both": 1 - n, "first": None, "second": n}[scored] for n in (0, 1)}
    laid_out(leads | others, container=container)
    said = filtered(*["--pair", first, second] * (first == "gt"))
    assert {name.removeprefix("train/") for name in names()} == {f"{first}/1.png", f"{second}/1.jpg"}
    assert "kept 1 of 2" in said and "warning" not in said and "left out" not in said


def test_a_pair_with_a_broken_partner_is_dropped_and_a_pair_is_one_parquet_row():
    laid_out({f"{side}/{n}.png": 1 for side in ("low", "high") for n in (0, 1)})
    Path("t.csv").write_text(
        Path("t.csv").read_text().replace("score", "score,error").replace("low/0.png,1", "low/0.png,,cut")
    )
    assert "1 with a partner that was not scored" in filtered(output="kept.parquet")
    [row] = pyarrow.parquet.read_table("kept.parquet").to_pylist()
    assert {column: cell["path"] for column, cell in row.items()} == {
        "image": "high/1.png",
        "low.png": "low/1.png",
    }


@pytest.mark.parametrize(("a", "b", "options"), [("x/val", "y/val", ()), ("high", "low", ("--no-pairs",))])
def test_folders_that_lose_their_namesakes_are_named(a, b, options):
    laid_out({f"{a}/0.png": 1, f"{a}/1.png": 1, f"{b}/0.png": 0, f"{b}/1.png": 1, "z/0.png": 1})
    assert f"set/{a} and set/{b}\n" in filtered(*options).partition("same file names")[2]
    assert "either name" in refusal("filter", "t.csv", "--best", 1, "--output", "k", "--pair", "hi", "lo")


def test_an_earlier_releases_mirror_goes_on_without_pairs():
    laid_out({"high/0.png": 1, "low/0.png": 0})
    filtered("--mirror", "--no-pairs")
    assert "the pairs []" in refusal(
        "filter", "t.csv", "--at-least", 1, "--output", "kept", "--mirror", "--resume"
    )
    Path("kept.mirror.jsonl").write_text(Path("kept.mirror.jsonl").read_text().replace(', "pairs": []', ""))
    shutil.rmtree("kept/set")
    filtered("--mirror", "--resume")
    assert names() == ["set/high/0.png"]


@pytest.mark.parametrize("container", ["set", "a.tar"])
@pytest.mark.parametrize("line", ["./images/train/{}.png\n", "{}.png 7\r\n", '"images/train/{}.png",cat\n'])
def test_a_list_of_paths_is_cut_down_and_what_else_dangles_is_named(container, line):
    others = {"train.txt": line.format("b") + line.format("a b"), "val.txt": "images/val/c.png\n"}
    others |= {"data.yaml": f"path: {Path.cwd()}/set\ntrain: train.txt\nval: val.txt\nnames: [cat]"}
    others |= {
        "labels/train/a b.txt": "0",
        "images/train/a b.json": '{"like": "b.png"}',
        "README.md": "Hello.",
    }
    laid_out({"images/train/a b.png": 1, "images/train/b.png": 0}, others, container)
    notes = filtered().partition("check these files")[2].splitlines()[1:-1]
    assert Path("kept/train.txt").read_bytes() == line.format("a b").encode()
    assert sorted(note.split(" ")[-1].rpartition("/")[2] for note in notes) == [
        "b.png",
        *["set"] * (container == "set"),
        "val.txt",
    ]


def test_a_dataset_card_loses_its_counts_and_the_rows_keep_their_labels():
    card = "---\nlicense: mit\nconfigs:\n- {config_name: default, data_files: '**'}\n"
    card += "dataset_info:\n  splits:\n  - {name: train, num_bytes: 1, num_examples: 20}\n"
    card += "---\nIt has 20 photos.\n"
    rows = "file_name,text\n" + "".join(f"train/{n}.png,photo {n}\n" for n in range(20))
    laid_out({f"train/{n}.png": n % 2 for n in range(20)}, {"README.md": card, "metadata.csv": rows})
    assert len(loaded("./set")) == 20
    said = filtered()
    assert "without those counts" in said and "holds the number 20" in said
    kept = {Path(row["image"].filename).stem: row["text"] for row in loaded("./kept")}
    assert kept == {str(n): f"photo {n}" for n in range(1, 20, 2)}
    assert "license: mit" in Path("kept/README.md").read_text()


def test_a_list_holds_the_kept_paths_as_the_table_spells_them_and_needs_no_input():
    rows = ["./far/b.jpg,1", "far/b.mask.png,0", "a.tar::1.png,0", "s3://x/a.tar::2.png,2", "far/a.jpg,0"]
    Path("t.csv").write_text("\n".join(["path,score", *rows]))
    assert "kept 2 of 4" in filtered(output="kept.txt")
    assert Path("kept.txt").read_text() == "./far/b.jpg\nfar/b.mask.png\ns3://x/a.tar::2.png\n"
    assert "exists" in refusal("filter", "t.csv", "--best", 1, "--output", "kept.txt")
    Path("t.csv").write_text("path,score\na.png,1\nTotal,1\n")
    assert "'Total' names no file" in filtered("--overwrite", output="kept.txt")
    laid_out({"a\nb.png": None})
    Path("t.csv").write_text('path,score\n"set/a\nb.png",1\n')
    assert "NUL" in filtered("--overwrite", output="kept.txt")
    assert command("score", "--files-from", "kept.txt").stdout.count("b.png") == 1


@pytest.mark.parametrize("options", [["kept"], ["kept", "--mirror"]])
def test_an_output_that_lacks_a_file_is_never_called_kept(monkeypatch, options):
    laid_out({"a.png": 1, "b.png": 1})
    add = writing.FolderWriter.add
    monkeypatch.setattr(
        writing.FolderWriter, "add", lambda self, item: item.name == "b.png" or add(self, item)
    )
    assert "1 of 2 entries" in refusal("filter", "t.csv", "--best", 1, "--output", *options)
    assert not Path("kept").exists() and not any(
        '"input":' in path.read_text() for path in Path().glob("*.jsonl")
    )


def test_a_mirror_of_a_folder_and_a_shard_in_it_has_both_and_resuming_restores_what_is_missing():
    laid_out({f"{n}.png": 1 for n in range(3)})
    Path("t.csv").write_text(
        Path("t.csv").read_text() + pack("set/more.tar", [("a.png", PHOTO)]) + "::a.png,1\n"
    )
    filtered("--mirror")
    Path("kept/set/1.png").unlink()
    filtered("--mirror", "--resume")
    assert names() == ["set/0.png", "set/1.png", "set/2.png", "set/more.tar"]


@pytest.mark.parametrize("options", [(), ("--mirror",)])
def test_a_link_in_a_tar_file_becomes_the_file_that_it_leads_to(options):
    laid_out({"a.png": 0, "d/b.png": 1}, {"a.txt": "a cat"}, "a.tar")
    links = [("d/b.txt", tarfile.LNKTYPE, "a.txt"), ("d/b.cls", tarfile.SYMTYPE, "../a.txt")]
    with tarfile.open("a.tar", "a") as tar:
        for name, kind, target in [*links, ("d/b.key", tarfile.SYMTYPE, str(Path("t.csv").absolute()))]:
            entry = tarfile.TarInfo(name)
            entry.type, entry.linkname = kind, target
            tar.addfile(entry)
    assert "d/b.key (a link to no file" in filtered(*options)
    if options:
        shutil.move("kept/a.tar", "b.tar")
        shutil.unpack_archive("b.tar", "kept")
    assert [Path("kept", name).read_bytes() for name in names()] == [b"a cat", PHOTO, b"a cat"]


def test_each_folder_above_the_images_is_listed_once(monkeypatch):
    laid_out({f"{n}/a.png": 1 for n in range(30)})
    record = [
        {"format": "enhtorch-inputs", "format_version": 1},
        *({"folder": f"set/{n}"} for n in range(30)),
    ]
    Path("t.csv.inputs.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in record))
    listed, seen, entries, images = [], [], sources.entries, planning.Ledger.images
    monkeypatch.setattr(sources, "entries", lambda folder: listed.append(folder) or entries(folder))
    monkeypatch.setattr(
        planning.Ledger, "images", lambda *call: (seen.append(one) or one for one in images(*call))
    )
    filtered()
    assert len(listed) == len(set(listed)) and len(seen) < 4 * 30 and len(names()) == 30


def test_a_table_with_a_name_that_is_not_utf8_is_read_back():
    with tarfile.open("a.tar", "w", format=tarfile.GNU_FORMAT, encoding="latin-1") as tar:
        (entry := tarfile.TarInfo("café.png")).size = len(PHOTO)
        tar.addfile(entry, io.BytesIO(PHOTO))
    command("score", "a.tar", "--output", "t.csv")
    assert (
        "warning" not in command("filter", "t.csv", "--best", 1, "--output", "kept").stderr
        and len(names()) == 1
    )


def test_missing_cells_and_long_ids_as_other_programs_write_them():
    laid_out(dict.fromkeys(["a.png", "b.png", "c.png"]))
    rows = [f"set/{name}.png,1,NA,{cell}" for name, cell in zip("abc", (2**60, 2**60 + 1, "NA"))]
    Path("t.csv").write_text("\n".join(["path,score,error,id", *rows]))
    filtered("--column", "score", "--where", f"id!={2**60}")
    assert names() == ["b.png"]


def test_a_column_that_no_number_type_holds_keeps_its_values():
    rows = f'{{"file_name": "a.png", "seed": {2**60 + 1}}}\n{{"file_name": "b.png", "seed": 0.5}}\n'
    laid_out({"a.png": 1, "b.png": 1}, {"metadata.jsonl": rows})
    assert "seed has no one type" in filtered(output="k.parquet")
    assert pyarrow.parquet.read_table("k.parquet")["seed"].to_pylist() == [str(2**60 + 1), "0.5"]


@pytest.mark.parametrize("flag", ["--at-least", "--at-most", "--best"])
def test_nan_is_no_threshold(flag):
    assert f"{flag} must be a number" in refusal("filter", "t.csv", flag, "nan", "--output", "kept")


def test_a_size_that_is_called_bytes_is_no_image():
    table = pyarrow.table({"image": [PHOTO], "info": [{"bytes": 5120, "width": 75}]})
    pyarrow.parquet.write_table(table, "a.parquet")
    command("score", "a.parquet", "--output", "t.csv")
    command("filter", "t.csv", "--best", 1, "--output", "kept.parquet")
    assert pyarrow.parquet.read_table("kept.parquet") == table
