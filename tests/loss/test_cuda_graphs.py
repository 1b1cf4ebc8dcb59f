"""A step of a loss can be captured in a CUDA graph, as far as the CPU can show it."""

import pytest
import torch
from fake_devices import Operations
from support import (
    gradient,
)

import enhtorch
from enhtorch.ops.constants import constant


@pytest.mark.parametrize(
    "kind", [enhtorch.BIQMELoss, enhtorch.BIQMEPlusLoss, lambda: enhtorch.GuardedLoss("biqme")]
)
def test_a_step_has_no_cpu_operation_that_a_cuda_graph_would_lose(kind):
    loss, images = kind(), torch.empty(2, 3, 340, 400, device="meta")
    gradient(loss, images, images)
    with Operations() as operations:
        gradient(loss, images, images)
    assert {place for _, place in operations.seen} == {"meta"}


def test_a_capture_fills_no_cache_and_keeps_what_it_reads(monkeypatch):
    lookup = constant(maxsize=1)(lambda size: torch.zeros(size))
    before = lookup(1)
    with monkeypatch.context() as capture:
        capture.setattr("enhtorch.ops.constants.is_capturing", lambda: True)
        assert lookup(1) is before and lookup(2) is not lookup(2)
    lookup(3)
    assert id(before) in enhtorch.ops.constants._in_graphs
