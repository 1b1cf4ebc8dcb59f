"""Enhancing for a GPU, as far as mocks and the CPU can show it."""

from pathlib import Path

import pytest
import torch
from fake_devices import CPU, tight
from support import (
    save,
    small_batch,
)

import enhtorch
from enhtorch.jobs.enhance.files import FileEnhancer


@pytest.mark.parametrize("count", [0, 2])
def test_enhance_batches_on_the_device_and_recovers_from_low_memory(count):
    for i in range(4):
        save(f"in/{i}.png", small_batch()[i : i + 1] // 3)
    Path("in/4.png").write_text("<html>")
    worker = FileEnhancer(enhtorch.BOIEM("paper"), CPU, False, 10**6, count)
    expected = list(worker.rows((f"in/{i}.png", Path(f"single/{i}.png")) for i in range(5)))
    sizes = tight(worker.enhancer.metric, 2)
    rows = list(worker.in_stages((f"in/{i}.png", Path(f"out/{i}.png")) for i in range(5)))
    assert set(sizes) == {4, 2} and [bool(row["error"]) for row in rows] == [False] * 4 + [True]
    assert [row["score_after"] for row in rows[:4]] == pytest.approx(
        [row["score_after"] for row in expected[:4]], abs=1e-3
    )


def test_a_large_photo_is_rendered_in_strips_on_a_gpu():
    tuner, heights = enhtorch.BOIEM(), []
    tuner._map = lambda image, curve: heights.append(image.shape[2]) or image
    tuner.apply_curves(torch.empty(1, 3, 4000, 6000, device="meta"), torch.empty(1, 256, device="meta"))
    assert sum(heights) == 4000 and max(heights) * 6000 <= 2**22
