"""Scoring in several processes."""

from pathlib import Path

from support import (
    TORCHRUN,
    finish,
    read_rows,
    start,
)


def test_ranks_take_the_first_ones_files(photos):
    Path("rank.py").write_text(
        "import os; from enhtorch.cli import main\n"
        "main(['score', 'photos' if os.environ['RANK'] == '0' else 'photos/coffee.png',"
        " '--output', 'out.csv', '--batch-megapixels', '0.01'])"
    )
    finish(start(*TORCHRUN, "rank.py"))
    assert [row["path"] for row in read_rows("out.csv")] == list(photos)
