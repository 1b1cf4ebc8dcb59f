"""The simulator of damage."""

import pytest
import torch
from support import (
    command,
    read_rows,
    small,
)
from torch.testing import assert_close

from enhtorch.distortions.simulation.kinds import CONDITIONS, KINDS, simulate


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_does_not_depend_on_its_batch(kind):
    source = small()[0, :, :64, :80]
    batch, alone = (simulate(source, kind, (1, 2), numbers)[0] for numbers in ([0, 1, 2, 3], [2]))
    assert_close(batch[2:3].float(), alone.float(), atol=1, rtol=0)
    assert (kind == "original") == all(torch.equal(sample, source) for sample in batch)


def test_distort_offers_the_real_kinds(photos):
    command("distort", "photos/coffee.png", "--preset", "real", "--output", "set")
    assert {row["distortion"] for row in read_rows("set/scores.csv")} == {"identity", *CONDITIONS}
