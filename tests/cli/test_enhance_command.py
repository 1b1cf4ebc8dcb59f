from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from support import command, picture, read_rows, refusal, save, small

import enhtorch

DARK = small("coffee") // 3
QUICK = ("--method", "paper", "--workers", 0)


def enhance(*arguments, status=0):
    return command("enhance", "in", "--output", "out", *QUICK, *arguments, status=status)


@pytest.mark.parametrize("method", ["gradient", "paper", "rohim", "rohim-paper"])
def test_it_keeps_folders_and_reports_true_scores(method, two_cores):
    save("in/a.png", DARK)
    save("in/trip/a.png", DARK // 2)
    command("enhance", "in", "--output", "out", "--method", method, "--sheet", "sheet.png")
    rows = read_rows("out/enhanced.csv")
    assert [row["output"] for row in rows] == ["out/a.png", "out/trip/a.png"]
    for row in rows:
        before, after = (enhtorch.read_image(row[column])[None] for column in ("path", "output"))
        score = enhtorch.RIQMC()(after, before) if "rohim" in method else enhtorch.BIQME()(after)
        assert float(row["score_before"]) < float(row["score_after"]) == pytest.approx(float(score), abs=2e-3)
    assert Image.open("sheet.png").width > 1000


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.webp", "a.tif"])
def test_metadata_is_kept_and_the_photo_stays_upright(name):
    exif = Image.Exif()
    exif.update({0x0112: 6, 0x010F: "Maker"})
    exif.get_ifd(0x8769)[0x9003] = "2020:01:02 03:04:05"
    Path("in").mkdir()
    picture(DARK).save(f"in/{name}", exif=exif.tobytes())
    enhance()
    result = Image.open(f"out/{name}")
    assert result.format == Image.open(f"in/{name}").format and result.getexif()[0x010F] == "Maker"
    assert result.getexif().get_ifd(0x8769)[0x9003] == "2020:01:02 03:04:05"
    assert enhtorch.read_image(f"out/{name}").shape == (3, 150, 100)


@pytest.mark.parametrize(("name", "dtype"), [("a.png", np.uint8), ("a.png", np.uint16), ("a.tif", np.uint16)])
def test_depth_and_transparency_are_kept(name, dtype):
    white, random = np.iinfo(dtype).max, np.random.default_rng(0)
    colour = (np.array(picture(DARK)) + random.random((100, 150, 3))) / 255
    samples = (white * np.dstack([colour, random.uniform(0.9, 1, (100, 150))])).astype(dtype)
    Path("in").mkdir()
    if name == "a.tif":
        tifffile.imwrite("in/a.tif", samples, photometric="rgb", extrasamples=["unassalpha"])
    else:
        imagecodecs.imwrite("in/a.png", samples)
    enhance()
    result = imagecodecs.imread(f"out/{name}")
    assert result.dtype == dtype and np.array_equal(result[..., 3], samples[..., 3])
    assert result[..., :3].mean() > 1.2 * samples[..., :3].mean()
    assert dtype == np.uint8 or len(np.unique(result[..., :3])) > 5000


def test_no_two_inputs_share_an_output():
    for path in ("x/a.gif", "x/a.gif.png", "x/A.GIF.png", "y/a.gif"):
        save(path, DARK)
    command("enhance", "x", "y/a.gif", "--output", "out", *QUICK)
    outputs = {row["output"].lower() for row in read_rows("out/enhanced.csv")}
    assert len(outputs) == len(list(Path("out").rglob("*.png"))) == 4


def test_inputs_are_never_replaced_and_outputs_only_on_request():
    original = Path(save("in/a.png", DARK)).read_bytes()
    Path("link").symlink_to("in")
    assert "never overwritten" in refusal("enhance", "in/a.png", "--output", "link", "--overwrite")
    assert "never overwritten" in refusal("enhance", "in", "--output", "in", "--overwrite")
    mine = Path(save("out/a.png", small())).read_bytes()
    assert "out/a.png: exists" in enhance(status=2).stderr
    assert "out/a.png: exists" in enhance("--resume", status=2).stderr
    assert Path("out/a.png").read_bytes() == mine
    enhance("--overwrite")
    assert Path("out/a.png").read_bytes() != mine and Path("in/a.png").read_bytes() == original


def test_it_resumes_and_goes_past_bad_files():
    save("in/a.png", DARK)
    Path("in/bad.png").touch()
    assert "bad.png: is empty" in enhance(status=1).stderr
    written = Path("out/a.png").stat().st_mtime_ns
    save("in/c.png", DARK)
    assert "use the same settings" in enhance("--resume", "--max-slope", 4, status=2).stderr
    assert "2 enhanced, 1 failed" in enhance("--resume", status=1).stderr
    assert Path("out/a.png").stat().st_mtime_ns == written and len(read_rows("out/enhanced.csv")) == 3


def test_a_full_disk_leaves_no_partial_file(monkeypatch):
    def fill_up(descriptor):
        if Path("out/enhanced.csv.settings.json").exists():
            raise OSError(28, "No space left on device")

    save("in/a.png", DARK)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", fill_up)
        assert "No space left" in enhance(status=2).stderr
    assert all(path.name.startswith("enhanced.csv") for path in Path("out").iterdir())
    assert "1 enhanced" in enhance("--resume").stderr
