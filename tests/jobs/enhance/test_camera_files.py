"""`enhance` does no harm to a camera's file."""

import io
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, JpegImagePlugin
from support import command, picture, read_rows, refusal, small

import enhtorch

GOOD, DARK = picture(small("coffee")), picture(small() // 4)


def enhanced(*arguments, output="out", status=0):
    return command("enhance", *arguments, "--method", "auto", "--output", output, status=status).stderr


def test_a_photo_that_needs_nothing_is_copied_and_its_row_says_so():
    Path("in").mkdir()
    GOOD.save("in/good.jpg", quality=85), DARK.save("in/dark.jpg")
    assert "1 needed nothing" in enhanced("in")
    assert [row["copied"] for row in read_rows("out/enhanced.csv")] == ["0", "1"]
    assert Path("out/good.jpg").read_bytes() == Path("in/good.jpg").read_bytes()
    enhanced("in/good.jpg", output="good.png")
    assert Image.open("good.png").format == "PNG"


@pytest.mark.parametrize(("quality", "subsampling", "written"), [(78, 2, 78), (98, 0, 98), (30, 1, 70)])
def test_a_changed_jpeg_keeps_about_its_quality(quality, subsampling, written):
    DARK.save("a.jpg", quality=quality, subsampling=subsampling), DARK.save("like.jpg", quality=written)
    enhanced("a.jpg", output="b.jpg")
    result, like = (Image.open(io.BytesIO(Path(name).read_bytes())) for name in ("b.jpg", "like.jpg"))
    assert sum(result.quantization[0]) == pytest.approx(sum(like.quantization[0]), rel=0.05)
    assert JpegImagePlugin.get_sampling(result) == subsampling


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "float32"])
@pytest.mark.parametrize("compression", ["lzw", "adobe_deflate", "packbits", "zstd"])
def test_a_tiff_keeps_its_compression(compression, dtype, order):
    samples = (np.asarray(DARK) * {"uint8": 1, "uint16": 257.0, "float32": 1 / 255}[dtype]).astype(dtype)
    tifffile.imwrite("a.tif", samples, compression=compression, byteorder=order, photometric="rgb")
    enhtorch.write_image("b.tif", enhtorch.read_image("a.tif"), like="a.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].compression.name.lower() == compression
        assert np.array_equal(file.asarray(), samples)


def test_a_lossy_tiff_becomes_lossless_and_says_so():
    DARK.save("a.tif", compression="jpeg")
    assert "its own compression" in enhanced("a.tif", output="b.tif")
    assert Image.open("b.tif").info["compression"] == "tiff_adobe_deflate"


def directory(*entries):
    return (
        struct.pack(">H", len(entries)) + b"".join(struct.pack(">HHII", *one) for one in entries) + bytes(4)
    )


def with_note(note, stated):
    """The note lies at byte 62 of the block."""
    exif = b"Exif\0\0MM\0*\0\0\0\x08" + directory((271, 2, 6, 38), (34665, 4, 1, 44)) + b"NIKON\0"
    DARK.save("a.jpg", exif=exif + directory((37500, 7, stated, 62)) + note)
    return enhanced("a.jpg", output="b.jpg"), Path("b.jpg").read_bytes()


VALUE, NIKON = b"NIGHT PORTRAIT \0", b"Nikon\0\2\0\0\0MM\0*\0\0\0\x08"


@pytest.mark.parametrize(("header", "offset"), [(NIKON, 26), (b"", 80), (b"FUJIFILM\x0c\0\0\0", 30)])
def test_a_makers_note_is_kept_with_all_that_it_points_to(header, offset):
    note = header + directory((0xAB, 2, len(VALUE), offset)) + VALUE
    said, written = with_note(note, len(note) - 8)
    assert written.index(note) - written.index(b"MM\0*") == 62 and "maker" not in said


@pytest.mark.parametrize("offsets", [(92, 5000), (92, 10)])
def test_a_makers_note_that_points_elsewhere_is_dropped_and_named(offsets):
    note = directory(*((0xAB, 2, len(VALUE), offset) for offset in offsets)) + VALUE
    said, written = with_note(note, len(note))
    assert "the maker's note" in said and VALUE not in written


def test_no_preview_of_the_old_pixels_stays_unnamed():
    DARK.resize((16, 16)).save(preview := io.BytesIO(), "JPEG")
    size = len(preview.getvalue())
    note = NIKON + directory((0xAB, 2, len(VALUE), 38), (0x11, 7, size, 54)) + VALUE + preview.getvalue()
    said, written = with_note(note, len(note))
    assert "a preview of the old pixels" in said and VALUE + bytes(size) in written
    DARK.save("c.jpg", xmp=b'<x:xmpmeta xmlns:x="adobe:ns:meta/" GImage:Data="/9j/"/>')
    assert "XMP still holds a picture" in enhanced("c.jpg", output="d.jpg")


def test_adobe_rgb_that_only_exif_states_is_honoured():
    shown = np.asarray(picture(small("coffee"))) / 255
    light = np.where(shown <= 0.04045, shown / 12.92, ((shown + 0.055) / 1.055) ** 2.4)
    to_adobe = np.array([[0.7151, 0.2849, 0], [0, 1, 0], [0, 0.0412, 0.9588]])
    stored, exif = np.uint8(((light @ to_adobe.T) ** (256 / 563) * 255).round()), Image.Exif()
    exif[34665] = {40961: 65535, 40965: {1: "R03"}}
    Image.fromarray(stored).save("a.jpg", quality=100, subsampling=0, exif=exif)
    enhanced("a.jpg", "--strength", 0, output="b.png")
    for path in ("a.jpg", "b.png"):
        assert np.abs(enhtorch.read_image(path).permute(1, 2, 0).numpy() - shown).mean() < 1.5 / 255
    assert (
        np.abs(enhtorch.read_image("a.jpg", as_stored=True).permute(1, 2, 0).numpy() - shown).mean() > 4 / 255
    )


def test_a_frame_that_enlarges_the_canvas_is_refused_before_it_is_decoded(monkeypatch):
    frame = DARK.resize((24, 24))
    frame.save(file := io.BytesIO(), "GIF", save_all=True, append_images=[frame.rotate(180)])
    content = bytearray(file.getvalue())
    place = content.rindex(b",\0\0\0\0\x18\0\x18\0")
    content[place + 1 : place + 5] = struct.pack("<HH", 1500, 1500)
    Path("a.gif").write_bytes(content)
    assert enhtorch.read_image("a.gif", max_pixels=1000).shape == (3, 24, 24)
    monkeypatch.setattr(Image, "open", None)
    assert "1524x1524" in enhanced("a.gif", "--max-megapixels", 0.1, status=1)


def test_a_run_is_not_finished_with_an_ascent_that_it_began_without():
    Path("in").mkdir()
    DARK.save("in/a.png")
    enhanced("in")
    call = ("enhance", "in", "--method", "auto", "--output", "out", "--resume")
    assert "climbs" in refusal(*call, "--score", "biqme-plus") and "denoise" in refusal(*call, "--denoise", 1)
    settings = json.loads((path := Path("out/enhanced.csv.settings.json")).read_text())
    path.write_text(
        json.dumps({name: settings[name] for name in settings if name not in ("climbs", "denoise")})
    )
    command(*call)
