"""Worker processes."""

import resource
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

from enhtorch.runtime import workers


def test_workers_use_no_shared_memory(monkeypatch):
    for name in ("_share_fd_cpu_", "_share_filename_cpu_"):
        monkeypatch.setattr(torch.UntypedStorage, name, mock.Mock(side_effect=OSError("/dev/shm is full")))
    results = list(workers.ordered_map(torch.neg, torch.arange(6.0).split(1), 2))
    assert torch.cat(results).tolist() == [0, -1, -2, -3, -4, -5] and not results[0].is_shared()


def test_decoding_workers_need_few_file_descriptors():
    for i in range(150):
        save(f"many/{i:03}.bmp", small()[..., :16, : 16 + i % 100])
    program = "from enhtorch.scoring.files import FileScorer as F; F.decodes_only = True\n"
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
