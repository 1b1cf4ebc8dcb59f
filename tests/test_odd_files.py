"""Valid files that are unusual, spreadsheets' habits, and Windows."""

import io
import mimetypes
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, PngImagePlugin
from support import command, picture, psnr, read_rows, refusal, rows_of, save, small

import enhtorch
from enhtorch.io.paths import find_images

IMAGE = small()
PIXELS = np.asarray(picture(IMAGE))


def looks_right(path, least=60):
    return psnr(enhtorch.read_image(path) + 1e-6, IMAGE[0] / 255) > least


def test_a_png_with_large_metadata():
    notes = PngImagePlugin.PngInfo()
    notes.add_text("workflow", "x" * 5_000_000, zip=True)
    picture(IMAGE).save("a.png", pnginfo=notes)
    assert looks_right("a.png") and PngImagePlugin.MAX_TEXT_CHUNK == 2**20


@pytest.mark.parametrize("progressive", [False, True])
def test_a_jpeg_may_lack_its_end_marker_but_no_pixels(progressive):
    file = io.BytesIO()
    picture(IMAGE).save(file, "JPEG", quality=95, progressive=progressive)
    assert torch.equal(enhtorch.read_image(file.getvalue()[:-2]), enhtorch.read_image(file.getvalue()))
    with pytest.raises(enhtorch.InputError, match="cut short"):
        enhtorch.read_image(file.getvalue()[:-300])


def test_a_12_bit_jpeg():
    assert looks_right(
        imagecodecs.jpeg8_encode((PIXELS * (4095 / 255)).astype(np.uint16), 98, bitspersample=12), 30
    )


@pytest.mark.parametrize(
    "compression", ["zstd", "lzma", "lzw", "webp", "jpeg", "jpeg2000", "jpegxl", "png", "lerc"]
)
def test_each_tiff_compression(compression):
    tifffile.imwrite("a.tif", PIXELS, photometric="rgb", compression=compression)
    assert looks_right("a.tif", 28)


def test_12_bits_in_16_score_as_they_look_or_are_pointed_out():
    samples = (PIXELS * (4095 / 255)).round().astype(np.uint16)
    tifffile.imwrite("declared.tif", samples, photometric="rgb", extratags=[(281, "H", 3, (4095,) * 3)])
    tifffile.imwrite("silent.tif", samples, photometric="rgb")
    assert looks_right("declared.tif")
    messages = command("score", "declared.tif", "silent.tif").stderr
    assert (
        "warning: silent.tif: its 16-bit samples reach only" in messages and "declared.tif:" not in messages
    )


def test_a_dng_is_not_scored_by_its_thumbnail():
    tifffile.imwrite(
        "a.dng", PIXELS, photometric="rgb", subfiletype=1, extratags=[(50706, "B", 4, (1, 4, 0, 0))]
    )
    assert "camera raw" in command("score", "a.dng", status=1).stdout


def test_images_that_are_not_read_are_counted_by_ending(photos):
    for name in ("a.jxl", "b.JXL", "c.cr2", "notes.txt"):
        Path("photos", name).touch()
    assert "skipped 4 hidden or other files, not reading 2 .jxl, 1 .cr2" in command("score", "photos").stderr


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_score_after_is_that_of_the_written_file(method):
    dark, alpha = picture(IMAGE // 4), Image.linear_gradient("L").resize((128, 128))
    Path("in").mkdir()
    dark.save("in/a.jpg", quality=30)
    dark.convert("L").save("in/b.png")
    Image.merge("RGBA", (*dark.split(), alpha)).save("in/c.png")
    command("enhance", "in", "--output", "out", "--method", method)
    rows, metric = read_rows("out/enhanced.csv"), enhtorch.BIQMEPlus() if method == "auto" else None
    expected = enhtorch.score_images([row["output"] for row in rows], metric).tolist()
    assert [float(row["score_after"]) for row in rows] == pytest.approx(expected, abs=1e-4)


def test_enhance_keeps_a_deep_tiffs_metadata():
    tags = [(315, "s", 0, "An Artist"), (700, "B", 7, b"<x:xmp>")]
    tifffile.imwrite(
        "a.tif", PIXELS.astype(np.uint16) * 90, photometric="rgb", resolution=(300, 300), extratags=tags
    )
    command("enhance", "a.tif", "--output", "b.tif", "--method", "paper")
    with tifffile.TiffFile("b.tif") as file:
        page = file.pages.first
        assert (page.dtype, page.resolution) == (np.uint16, (300, 300))
        assert (page.tags.valueof(315), page.tags.valueof(700)) == ("An Artist", b"<x:xmp>")


@pytest.mark.parametrize(("name", "kind"), [("b.jpg", "JPEG"), ("b.png", "PNG")])
def test_one_file_is_enhanced_to_the_file_that_is_named(name, kind):
    picture(IMAGE // 3).save("a.jpg")
    [row] = rows_of(command("enhance", "a.jpg", "--output", name, "--method", "paper").stdout)
    with Image.open(name) as written:
        assert written.format == kind and row["output"] == name
    assert "exists" in refusal("enhance", "a.jpg", "--output", name)
    assert "never overwritten" in refusal("enhance", "a.jpg", "--output", "a.jpg", "--overwrite")


@pytest.mark.parametrize("label", ["Total", "Mittelwert", "合計", ""])
@pytest.mark.parametrize("summary", [np.sum, np.mean])
def test_a_summary_row_is_no_rating(label, summary):
    values = np.random.default_rng(0).uniform(1, 5, (9, 2)).round(2)
    lines = [f"{i}.png,{a},{b}" for i, (a, b) in enumerate(values)]
    last = "{},{:.2f},{:.2f}".format(label, *summary(values, 0))
    Path("t.csv").write_text("\n".join(["image,mos,own", *lines, last]), "utf-8")
    assert "line 11" in refusal("evaluate", "t.csv", "--column", "own")


def test_folders_whose_inode_is_0_are_all_walked(monkeypatch):
    paths, stat = [save(f"top/{name}/x.png", IMAGE) for name in ("a", "b", "b/y")], Path.stat
    monkeypatch.setattr(
        Path,
        "stat",
        lambda path, **options: os.stat_result((stat(path, **options)[0], 0, *stat(path, **options)[2:])),
    )
    assert [found.path for found in find_images(["top"]).files] == paths


def test_a_list_of_files_in_cp1252():
    save("café.png", IMAGE)
    Path("list.txt").write_bytes("café.png\r\n".encode("cp1252"))
    assert rows_of(command("score", "--files-from", "list.txt").stdout)[0]["path"] == "café.png"


def test_the_studys_scripts_keep_their_type_whatever_the_registry_says(monkeypatch):
    from fastapi.testclient import TestClient

    from enhtorch.study import Study
    from enhtorch.study.server import create_app

    save("study/scene/a.png", IMAGE), save("study/scene/b.png", IMAGE // 2)
    mimetypes.init()
    monkeypatch.setitem(mimetypes._db.types_map[True], ".js", "text/plain")
    client = TestClient(create_app(Study("study")), base_url="http://127.0.0.1")
    assert "javascript" in client.get("/rate.js").headers["content-type"]
