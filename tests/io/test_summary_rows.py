"""A spreadsheet's row of means or sums is no rating."""

from pathlib import Path

import numpy as np
import pytest
from support import refusal


@pytest.mark.parametrize("label", ["Total", "Mittelwert", "合計", ""])
@pytest.mark.parametrize("summary", [np.sum, np.mean])
def test_a_summary_row_is_no_rating(label, summary):
    values = np.random.default_rng(0).uniform(1, 5, (9, 2)).round(2)
    lines = [f"{i}.png,{a},{b}" for i, (a, b) in enumerate(values)]
    last = "{},{:.2f},{:.2f}".format(label, *summary(values, 0))
    Path("t.csv").write_text("\n".join(["image,mos,own", *lines, last]), "utf-8")
    assert "line 11" in refusal("evaluate", "t.csv", "--column", "own")
