"""Our scores judge the picture inside flat bars."""

import torch
from framed_photos import NIGHT, PHOTO, framed
from support import command, rows_of, save
from torch.testing import assert_close

import enhtorch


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
