"""Our scores judge the picture inside flat bars."""

import torch
from support import byte, command, rows_of, save, small
from torch.nn import functional as F
from torch.testing import assert_close

import enhtorch

PHOTO = small("coffee", 2)
NIGHT = byte(
    36 * (PHOTO / 255) ** 1.4 + 2 * torch.randn(PHOTO.shape, generator=torch.Generator().manual_seed(0))
)


def framed(image, sides, colour):
    """`sides` is left, right, top, bottom."""
    return torch.cat([F.pad(plane, sides, value=own) for plane, own in zip(image.split(1, 1), colour)], 1)


def test_a_score_inside_bars_is_the_pictures_for_each_of_a_batch():
    images = torch.cat([framed(NIGHT, (0, 0, 50, 50), [255] * 3), framed(PHOTO.mT, (50, 50, 0, 0), [0] * 3)])
    plus = enhtorch.BIQMEPlus()
    assert_close(enhtorch.BIQMEPlus(ignore_bars=True)(images), torch.cat([plus(NIGHT), plus(PHOTO.mT)]))


def test_the_command_ignores_bars_for_our_scores_alone():
    image = framed(NIGHT, (0, 0, 50, 50), [255] * 3)
    line = ("score", save("a.png", image), "--metric", "biqme-plus", "--metric", "biqme")
    for flags, judged in (((), NIGHT), (("--keep-bars",), image)):
        [row] = rows_of(command(*line, *flags).stdout)
        expected = torch.cat([enhtorch.BIQMEPlus()(judged), enhtorch.BIQME()(image)])
        assert_close(
            torch.tensor([float(row["biqme-plus"]), float(row["biqme"])]), expected, atol=1e-3, rtol=0
        )
