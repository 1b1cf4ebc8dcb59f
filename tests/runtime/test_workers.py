"""Worker processes."""

import gc
import os
import resource
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from support import (
    command,
    finish,
    rows_of,
    save,
    small,
    start,
)
from torch.testing import assert_close

from enhtorch.runtime import workers


def test_workers_use_no_shared_memory(monkeypatch):
    for name in ("_share_fd_cpu_", "_share_filename_cpu_"):
        monkeypatch.setattr(torch.UntypedStorage, name, mock.Mock(side_effect=OSError("/dev/shm is full")))
    results = list(workers.ordered_map(torch.neg, torch.arange(6.0).split(1), 2))
    assert torch.cat(results).tolist() == [0, -1, -2, -3, -4, -5] and not results[0].is_shared()


def test_decoding_workers_need_few_file_descriptors():
    for i in range(150):
        save(f"many/{i:03}.bmp", small()[..., :16, : 16 + i % 100])
    program = "from enhtorch.jobs.score.files import FileScorer as F; F.decodes_only = True\n"
    program += "from enhtorch.cli import main; main(['score', 'many', '--workers', '2'])"
    process = start("-c", program, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64)))
    assert [row["error"] for row in rows_of(finish(process)[0])] == [""] * 150


def test_decoding_workers_and_compile_give_the_same_table(photos, monkeypatch):
    for i in range(8):
        save(f"same/{i}.png", small() // (i + 1))
    Path("same/bad.png").write_text("<html>")
    expected, compile_, graphs = command("score", "same", status=1).stdout, torch.compile, []

    def eagerly(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    monkeypatch.setattr(
        torch, "compile", lambda model, **options: compile_(model, backend=eagerly, **options)
    )
    actual = command("score", "same", "--compile", "--workers", 2, status=1).stdout
    for own, right in zip(rows_of(actual), rows_of(expected), strict=True):
        assert own["error"] == right["error"] and float(own["score"] or 0) == pytest.approx(
            float(right["score"] or 0), abs=5e-4
        )
    assert len(graphs) == 1


def test_workers_keep_to_the_quota_and_to_the_job(monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 3)
    monkeypatch.setattr(workers, "_free_memory", lambda: 1e12)
    assert [workers.worker_count(None, most) for most in (None, 2, 1)] == [3, 2, 0]
    assert [workers.worker_count(8, most) for most in (None, 2)] == [8, 2]


def with_its_size(images):
    return images[..., ::2], images + 1, images.numel()


@pytest.mark.parametrize("has_files", [True, False])
def test_tensors_are_mapped_where_there_are_files_in_memory_and_arrive_either_way(has_files, monkeypatch):
    if not has_files:
        monkeypatch.delattr(os, "memfd_create", raising=False)
    items, before = [small()[..., :width] for width in (0, 17, 128)] * 4, len(os.listdir("/dev/fd"))  # noqa: PTH208
    results = list(workers.ordered_map(with_its_size, items, 2))
    assert_close(results, list(map(with_its_size, items)))
    if sys.platform == "linux":
        lines = Path("/proc/self/maps").read_text().splitlines()
        maps = [line.split()[0].split("-") for line in lines if "memfd:enhtorch" in line]
        address = results[2][1].data_ptr()
        assert any(int(start, 16) <= address < int(end, 16) for start, end in maps) == has_files
    results[2][1].zero_()  # It can be written to.
    del results
    gc.collect()
    assert len(os.listdir("/dev/fd")) < before + 12  # noqa: PTH208


def test_an_error_among_the_items_comes_after_the_results_before_it():
    results = workers.ordered_map(abs, (1 / number for number in (-1, -2, 0, 1)), 2)
    assert [next(results), next(results)] == [1, 0.5]
    with pytest.raises(ZeroDivisionError):
        next(results)
