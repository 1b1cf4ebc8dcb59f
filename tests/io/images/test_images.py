"""Files score as they look to a person."""

import io
import os
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps
from support import damaged, picture, psnr, small, tensor

import enhtorch
from enhtorch import InputError, read_image
from enhtorch.io.paths import find_images

PHOTO = picture(small("coffee"))
PIXELS = np.array(PHOTO)
DEEP = PIXELS.astype(np.uint16) * 256 + 77
SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
BGR = SRGB.replace(b"rXYZ", b"?XYZ").replace(b"bXYZ", b"rXYZ").replace(b"?XYZ", b"bXYZ")


def looks_like(path, expected, within=0, **options):
    actual = read_image(path, dtype=torch.uint8, **options)[None]
    return actual.shape == tensor(expected).shape and (actual.int() - tensor(expected)).abs().max() <= within


@pytest.mark.parametrize(
    ("name", "mode"),
    [
        *((name, "RGB") for name in ("a.png", "a.BMP", "a.tif", "a.TIFF", "a.ppm", "a.webp")),
        *(("a.png", mode) for mode in ("L", "LA", "P", "1", "RGBA")),
        *(("a.gif", "P"), ("a.pgm", "L"), ("a.pbm", "1"), ("a.tif", "1"), ("a.tif", "CMYK"), ("a.bmp", "P")),
    ],
)
def test_lossless_formats_and_modes(name, mode):
    PHOTO.convert(mode).save(name, lossless=True)
    assert looks_like(name, PHOTO.convert(mode))


@pytest.mark.parametrize(
    ("kind", "mode"), [("JPEG", "RGB"), ("JPEG", "CMYK"), ("AVIF", "RGB"), ("HEIF", "RGB")]
)
def test_lossy_formats_are_known_by_content(kind, mode):
    if kind == "HEIF":
        pillow_heif.from_pillow(PHOTO).save("misnamed.png", quality=95)
    else:
        PHOTO.convert(mode).save("misnamed.png", kind, quality=95)
    assert psnr(read_image("misnamed.png"), tensor(PHOTO)[0] / 255) > 29


def test_a_missing_decoder_is_named(monkeypatch):
    pillow_heif.from_pillow(PHOTO).save("a.heic")
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"a\.heic: .*pillow_heif.*'heif' extra"):
        read_image("a.heic")


def tiff(samples):
    file = io.BytesIO()
    tifffile.imwrite(file, samples, photometric="rgb" if samples.ndim == 3 else "minisblack")
    return file.getvalue()


def netpbm(samples):
    header = f"P{5 + (samples.ndim == 3)} {samples.shape[1]} {samples.shape[0]} 65535\n"
    return header.encode() + samples.astype(">u2").tobytes()


@pytest.mark.parametrize("encode", [imagecodecs.png_encode, tiff, netpbm])
@pytest.mark.parametrize("samples", [DEEP, DEEP[..., 0].copy()], ids=["rgb", "grey"])
def test_sixteen_bits_are_scaled_not_cut(encode, samples):
    Path("deep").write_bytes(encode(samples))
    assert np.abs(65535 * read_image("deep").permute(1, 2, 0).numpy() - np.atleast_3d(samples)).max() < 0.1


def test_floats_are_read_when_their_range_is_plain():
    for name, scale in (("unit.tif", 1 / 255), ("levels.tif", 1), ("radiance.tif", 0.123)):
        tifffile.imwrite(name, (PIXELS * scale).astype(np.float32), photometric="rgb")
    assert looks_like("unit.tif", PHOTO) and looks_like("levels.tif", PHOTO)
    with pytest.raises(InputError, match="its white is not known"):
        read_image("radiance.tif")


def test_transparency_is_shown_over_white():
    veiled = PHOTO.copy()
    veiled.putalpha(Image.linear_gradient("L").resize(PHOTO.size))
    keyed = PHOTO.quantize(8)
    keyed.info["transparency"] = 3
    for name, image in (
        ("alpha.png", veiled),
        ("alpha.tif", veiled),
        ("keyed.gif", keyed),
        ("keyed.png", keyed),
    ):
        image.save(name)
        expected = Image.alpha_composite(Image.new("RGBA", PHOTO.size, "white"), image.convert("RGBA"))
        assert looks_like(name, expected, 1), name


@pytest.mark.parametrize("name", ["a.gif", "a.tif", "a.png", "a.webp"])
def test_the_first_frame_is_read(name):
    first = PHOTO.convert("L")
    first.save(name, save_all=True, append_images=[ImageOps.invert(first)], lossless=True)
    assert looks_like(name, first)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.webp"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_unless_turned_off(name, orientation):
    stored = PHOTO.copy()
    stored.getexif()[0x0112] = orientation
    stored.save(name, exif=stored.getexif(), lossless=True)
    assert looks_like(name, ImageOps.exif_transpose(stored)) and looks_like(name, PHOTO, as_stored=True)


def test_a_profile_is_applied_unless_turned_off():
    stored = Image.merge("RGB", PHOTO.split()[::-1])
    stored.save("a.png", icc_profile=BGR)
    tifffile.imwrite("deep.tif", np.array(stored).astype(np.uint16) * 257, iccprofile=BGR)
    for name in ("a.png", "deep.tif"):
        assert looks_like(name, PHOTO, 1) and looks_like(name, stored, as_stored=True)
    PHOTO.save("broken.png", icc_profile=BGR[:60])
    assert looks_like("broken.png", PHOTO)


def encoded(kind):
    file = io.BytesIO()
    PHOTO.resize((24, 20)).save(file, kind)
    return file.getvalue()


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM"])
def test_a_cut_file_is_refused(kind):
    Path("cut").write_bytes(encoded(kind)[:-40])
    with pytest.raises(InputError, match=r"^cut: is damaged"):
        read_image("cut")


@given(st.sampled_from(["PNG", "JPEG", "BMP", "TIFF", "GIF", "PPM"]).map(encoded).flatmap(damaged))
def test_damaged_bytes_give_an_image_or_a_clear_error(content):
    Path("file").write_bytes(content)
    try:
        assert len(read_image("file", max_pixels=10**6)) == 3
    except InputError as error:
        assert str(error).startswith("file: ")


def test_a_huge_file_is_refused_from_its_header():
    Path("huge.ppm").write_bytes(b"P6 20000 20000 255\n")
    with pytest.raises(InputError, match="20000x20000 pixels, over the limit of 200 megapixels"):
        read_image("huge.ppm")


def test_a_walk_skips_what_is_no_image_and_survives_loops():
    Path("top/sub").mkdir(parents=True)
    for name in ("b.JPEG", "sub/a.jfif", "bare", ".hidden.png", "._b.JPEG"):
        Path("top", name).write_bytes(encoded("JPEG"))
    Path("top/notes.txt").write_text("hello")
    Path("top/sub/loop").symlink_to("..")
    os.mkfifo("top/pipe")
    listing = find_images(["top", "top/b.JPEG"])
    assert [found.path for found in listing.files] == ["top/b.JPEG", "top/bare", "top/sub/a.jfif"]
    assert listing.skipped == 4


def test_score_images_takes_what_users_have():
    PHOTO.save("a.png")
    other, metric = small("astronaut"), enhtorch.BIQME()
    given = ["a.png", picture(other), PIXELS, other[0], PIXELS / 255, Path("a.png"), PIXELS[..., 1]]
    first, second, grey = (float(metric(x)) for x in (tensor(PHOTO), other, tensor(PHOTO)[:, 1:2]))
    expected = [first, second, first, second, first, first, grey]
    assert enhtorch.score_images(iter(given)).tolist() == pytest.approx(expected, abs=1e-4)
    with pytest.raises(InputError, match=r"images\[1\]: .*white is not known"):
        enhtorch.score_images([PIXELS, PIXELS * 0.77])
    with pytest.raises(InputError, match=r"pass \[image\]"):
        enhtorch.score_images("a.png")
