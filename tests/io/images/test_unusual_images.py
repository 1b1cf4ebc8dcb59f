"""Valid image files that are unusual."""

import io

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import PngImagePlugin
from support import command, picture, psnr, small

import enhtorch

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
