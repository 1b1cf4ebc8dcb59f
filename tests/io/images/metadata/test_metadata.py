"""`enhance` keeps all that a photo carries, or says what it could not. ExifTool writes and reads the tags."""

import base64
import io
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageSequence
from support import command, picture, save, small

import enhtorch

DARK = picture(small("coffee") // 3)
ENDINGS = ("jpg", "png", "webp", "tif")
TEXTS = {"EXIF:Copyright": "© Café 夜景", "EXIF:LensModel": "Objectif à", "EXIF:GPSAreaInformation": "Zürich"}
TEXTS |= {"XMP:Title": "Été 東京", "IPTC:Caption-Abstract": "Légende", "IPTC:Keywords": "clé"}


def enhance(source, output):
    return command("enhance", source, "--output", output, "--method", "paper").stderr


@pytest.mark.parametrize("first", ENDINGS)
def test_text_and_truth_for_each_pair_of_formats(first, exiftool):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    swapped = srgb.replace(b"rXYZ", b"?XYZ").replace(b"gXYZ", b"rXYZ").replace(b"?XYZ", b"gXYZ")
    DARK.save(source := f"a.{first}", icc_profile=swapped)
    texts = {tag: text for tag, text in TEXTS.items() if first != "webp" or "IPTC" not in tag}
    stale = (
        "-Orientation#=6",
        "-ExifImageWidth=150",
        "-EXIF:ColorSpace#=65535",
        "-XMP-exif:ExifImageWidth=150",
    )
    exiftool(*(f"-{tag}={text}" for tag, text in texts.items()), *stale, "-overwrite_original", source)
    warnings = [enhance(source, f"b.{second}") for second in (*ENDINGS, "bmp")]
    reports = json.loads(exiftool("-json", "-G", "-n", *(f"b.{second}" for second in ENDINGS)))
    for second, tags, said in zip(ENDINGS, reports, warnings):
        lost = {tag for tag, text in texts.items() if tags.get(tag) != text}
        assert lost == {tag for tag in texts if second == "webp" and "IPTC" in tag}
        assert ("without" in said) == ("IPTC" in said) == bool(lost) and "ExifTool:Warning" not in tags
        assert (tags["EXIF:ExifImageWidth"], tags["XMP:ExifImageWidth"], tags["EXIF:ColorSpace"]) == (
            100,
            100,
            1,
        )
        assert tags.get("EXIF:Orientation", 1) == 1 and tags["Composite:ImageSize"] == "100 150"
    assert "b.bmp: written as BMP, without EXIF, XMP" in warnings[-1]


def test_the_thumbnail_shows_the_result(exiftool):
    DARK.save("a.jpg")
    DARK.resize((60, 40)).save("old.jpg")
    exiftool("-ThumbnailImage<=old.jpg", "-Comment=À moi", "-overwrite_original", "a.jpg")
    enhance("a.jpg", "b.jpg")
    [tags] = json.loads(exiftool("-json", "-b", "b.jpg"))
    thumbnail = Image.open(io.BytesIO(base64.b64decode(tags["ThumbnailImage"].removeprefix("base64:"))))
    assert (
        np.mean(thumbnail) == pytest.approx(np.mean(Image.open("b.jpg")), abs=2)
        and tags["Comment"] == "À moi"
    )


def test_a_makers_note_and_latin_1_keep_their_bytes_and_the_note_its_place():
    exif, note = Image.Exif(), bytes(range(200))
    exif[33432] = "© moi".encode("latin-1")
    exif.get_ifd(0x8769)[37500] = note
    DARK.save("a.jpg", exif=exif.tobytes())
    enhance("a.jpg", "b.jpg")
    before, after = (Image.open(name).info["exif"] for name in ("a.jpg", "b.jpg"))
    assert b"\xa9 moi" in after and after.index(note) == before.index(note)


def test_metadata_that_is_too_large_costs_a_warning():
    DARK.save("a.webp", xmp=b"<x>" + b"a" * 70_000 + b"</x>")
    assert "XMP, which is too large" in enhance("a.webp", "b.jpg") and Image.open("b.jpg").size == DARK.size


@pytest.mark.parametrize("name", ["a.webp", "a.png", "a.gif"])
def test_an_animation_keeps_its_frames_and_has_one_setting(name):
    frames = [DARK.quantize(200).convert("RGB") for _ in range(3)]
    for step, frame in enumerate(frames):  # A lamp that grows would move each frame's own curve.
        frame.paste("white", (0, 0, 1 + 30 * step, 100))
    Path("in").mkdir()
    frames[0].save(
        f"in/{name}", save_all=True, append_images=frames[1:], duration=[50, 70, 90], loop=3, lossless=True
    )
    assert "without" not in enhance("in", "out")
    result = Image.open(next(Path("out").glob("a.*")))
    shown = [(np.array(f.convert("RGB"))[:, 70:], f.info["duration"]) for f in ImageSequence.Iterator(result)]
    assert [duration for _, duration in shown] == [50, 70, 90] and result.info["loop"] == 3
    assert np.array_equal(shown[0][0], shown[2][0]) and shown[0][0].mean() > 1.2 * np.mean(DARK)
    assert "without its further 2 frames" in enhance(f"in/{name}", "b.jpg")


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_pages_and_bands_are_kept(dtype):
    pixels = np.array(DARK).astype(dtype) * (np.iinfo(dtype).max // 255)
    with tifffile.TiffWriter("a.tif") as file:
        file.write(np.dstack([pixels, pixels[..., 0]]), photometric="rgb", extrasamples=[0], metadata=None)
        file.write(pixels[:60, :, 1], description="second", metadata=None)
    assert "without" not in enhance("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        first, second = (page.asarray() for page in file.pages)
        assert file.pages[1].description == "second" and file.pages[0].extrasamples == (0,)
    assert np.array_equal(first[..., 3], pixels[..., 0]) and first.dtype == dtype
    assert second.shape == (60, 150) and second.mean() > pixels[:60, :, 1].mean()
    assert "its further 1 pages, its further bands" in enhance("a.tif", "b.png")


def test_write_image():
    DARK.save("a.jpg", comment="mine")
    enhtorch.write_image("b.png", small()[0] / 255, like="a.jpg")
    assert (
        Image.open("b.png").text == {"Comment": "mine"}
        and (enhtorch.read_image("b.png") == small()[0] / 255).all()
    )
    with pytest.raises(enhtorch.InputError, match="never overwritten"):
        enhtorch.write_image("a.jpg", small()[0], like="a.jpg")
    with pytest.raises(enhtorch.InputError, match="cannot be written in that format"):
        enhtorch.write_image(save("b.gif", small()), small()[0])
