"""`./run gpu`, in its short form on the CPU, so that the script itself is known to work."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import ONE_THREAD, ROOT

import enhtorch
from enhtorch.enhance.registry import ENHANCERS
from enhtorch.gpu_check import running
from enhtorch.gpu_check.__main__ import main
from enhtorch.gpu_check.steps import all_steps
from enhtorch.metrics.registry import METRICS
from enhtorch.ops.backend import KERNELS, kernel_source

QUICK = ["--device", "cpu", "--quick", "--report", "report.txt"]
pytestmark = pytest.mark.filterwarnings("ignore")


def only(*words):
    return [part for word in words for part in ("--only", word)]


def result_of(name):
    [line] = [line for line in Path("report.txt").read_text().splitlines() if line.startswith(f"{name}  ")]
    return line.removeprefix(name).split()


def test_every_metric_loss_and_enhancer_has_a_step():
    names = " ".join(step.name for step in all_steps(True, "eager"))
    losses = [name for name in enhtorch.__all__ if name.endswith("Loss") and name != "ScoreLoss"]
    assert all(f" {name}" in names for name in (*METRICS, *ENHANCERS, *losses))


def test_one_step_of_each_kind_holds_and_is_timed(monkeypatch, quick_tracing):
    monkeypatch.setattr("enhtorch.io.hub.is_at_hand", lambda model: False)
    words = ("every kernel", "metric artefacts", "metric loe", "no score", "layer Levels", "enhancer auto")
    words += ("tune", "training", "shard, biqme-plus", "CUDA graph", "compiled", "biqme-deep")
    assert main([*QUICK, *only(*words)]) == 0
    assert "11 ok, 0 failed, 2 skipped, 0 not run" in Path("report.txt").read_text()
    assert "tune, biqme-tone: needs the backbone" in Path("report.txt").read_text()
    assert all(float(time) > 0 for time in result_of("compiled loss")[-2:])


@pytest.fixture
def kernel(monkeypatch):
    kernel_source(torch.device("cpu"))
    monkeypatch.setattr(kernel := KERNELS["cpu"]["contrast_energies"], "failed_on", set())
    return kernel


def test_a_wrong_kernel_fails(kernel, monkeypatch):
    monkeypatch.setattr(kernel, "run", lambda rgb, right=kernel.run: right(rgb / 2))
    assert main([*QUICK, *only("every kernel", "biqme-mlp", "metric psnr")]) == 1
    results = [result_of(name)[0] for name in ("every kernel", "metric biqme-mlp", "metric psnr")]
    assert results == ["FAILED", "FAILED", "ok"]


def test_a_kernel_that_falls_back_fails_though_the_values_are_right(kernel, monkeypatch):
    monkeypatch.setattr(kernel, "run", lambda rgb: 1 / 0)
    assert main([*QUICK, *only("biqme-mlp")]) == 1
    assert "contrast_energies gave way" in Path("report.txt").read_text()


def test_a_run_that_is_out_of_time_leaves_its_report(monkeypatch):
    monkeypatch.setattr(os, "_exit", sys.exit)
    report = running.Report(Path("report.txt"), torch.device("cpu"), ["first", "second"])
    report.add("first", ["ok"])
    with pytest.raises(SystemExit, match="1"):
        running._give_up(report)
    assert result_of("first") == ["ok"] and result_of("second") == ["NOT", "RUN"]


def test_without_cuda_it_says_so_and_fails():
    environment = ONE_THREAD | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""}
    done = subprocess.run([ROOT / "run", "gpu"], capture_output=True, text=True, env=environment)
    assert done.returncode == 1 and "no CUDA device" in done.stderr
