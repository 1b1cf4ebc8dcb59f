"""Finding the picture inside flat bars."""

import pytest
import torch
from framed_photos import NIGHT, PHOTO, WASHED, framed
from support import COLOUR_PHOTOS, jpeg, small

from enhtorch import find_picture


@pytest.mark.parametrize("image", [PHOTO, NIGHT, WASHED], ids=["photo", "night", "washed"])
@pytest.mark.parametrize(
    "sides", [(0, 0, 50, 50), (31, 30, 0, 0), (0, 0, 6, 0), (9, 9, 20, 20), (0, 40, 0, 25)]
)
@pytest.mark.parametrize("level", [0, 114, 255])
def test_bars_are_found_exactly(image, sides, level):
    left, _, top, _ = sides
    assert find_picture(framed(image, sides, [level] * 3)) == [(top, top + 200, left, left + 300)]


@pytest.mark.parametrize("colour", [(255, 255, 255), (0, 0, 0), (0, 120, 255)])
@pytest.mark.parametrize("quality", [70, 92])
def test_bars_are_found_through_jpeg(colour, quality):
    [box] = find_picture(jpeg(framed(WASHED, (0, 0, 43, 43), colour), quality))
    assert abs(box.top - 43) <= 1 and abs(box.bottom - 243) <= 1 and box[2:] == (0, 300)


def test_a_thin_line_is_a_bar_unless_it_has_the_pictures_own_tones():
    tops = [
        find_picture(framed(x, (0, 0, 2, 0), [level] * 3))[0].top
        for x, level in ((NIGHT, 255), (NIGHT, 114), (WASHED, 114))
    ]
    assert tops == [2, 2, 0]


def test_a_sky_and_a_backdrop_are_no_bars():
    y, x = torch.meshgrid(torch.arange(200), torch.arange(300), indexing="ij")
    skyline, disc = y < 60 + 25 * (x / 20).sin().sign(), (y - 100) ** 2 + (x - 150) ** 2 > 70**2
    cases = [PHOTO.masked_fill(mask, level) for mask in (skyline, disc) for level in (0, 255)]
    sea = torch.cat([torch.tensor([120, 170, 250]).byte().view(1, 3, 1, 1).expand(1, 3, 50, 300), PHOTO], 2)
    for image in (*cases, sea, PHOTO * 0, *(small(name) for name in COLOUR_PHOTOS)):
        assert find_picture(image) == [(0, image.shape[2], 0, image.shape[3])]
