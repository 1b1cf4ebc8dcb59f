"""What `enhtorch enhance` writes."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image
from support import command, picture, read_rows, refusal, rows_of, small

import enhtorch

IMAGE = small()
PIXELS = np.asarray(picture(IMAGE))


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
