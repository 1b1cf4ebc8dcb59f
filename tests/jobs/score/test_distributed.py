"""Scoring in several processes."""

from pathlib import Path

import pytest
from sample_archives import SHARD, pack
from support import TORCHRUN, command, finish, read_rows, start


def test_the_ranks_resume_and_share_the_first_ones_archive(photos):
    command("score", pack("a.tar", [*SHARD, SHARD[0]]), "--output", "out.csv")
    whole = read_rows("out.csv")
    Path("out.csv").write_text("".join(Path("out.csv").read_text().splitlines(True)[:4]))
    Path("rank.py").write_text(
        "import os; from enhtorch.cli import main\n"
        "main(['score', 'a.tar' if os.environ['RANK'] == '0' else 'photos/coffee.png',"
        " '--output', 'out.csv', '--resume', '--batch-megapixels', '0.01'])"
    )
    finish(start(*TORCHRUN, "rank.py"))
    for row, expected in zip(read_rows("out.csv"), whole, strict=True):
        assert row["path"] == expected["path"]
        assert float(row["score"]) == pytest.approx(float(expected["score"]), abs=1e-5)
