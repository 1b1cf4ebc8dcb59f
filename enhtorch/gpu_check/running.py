"""Running the steps within a time limit, and their report."""

import contextlib
import importlib.util
import os
import platform
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from enhtorch.benchmark import describe, fastest, samples
from enhtorch.errors import InputError, first_line
from enhtorch.evaluation.display import aligned
from enhtorch.features import dinov2
from enhtorch.gpu_check.steps import BACKBONE, Step, all_steps
from enhtorch.io import hub
from enhtorch.io.atomic import write_whole
from enhtorch.ops.backend import backend, failed_kernels, kernel_faults
from enhtorch.version import __version__

_SECONDS = 450  # The run stops itself after this, so that it ends within eight minutes.
_CHECKED = (2, 331, 397)  # The count, height and width of the images that are compared. Both sides are odd.
_TIMED = (8, 512, 768)  # The same for the images that a GPU is timed on.
_QUICK = (1, 97, 101)  # The same for both in a quick run. NIQE needs 96 pixels.
_ROUNDS = 3  # A time is the best of this many.
_LEAST_NORM = 0.1  # Values nearer to 0 than this are compared as if they were this large.
_HEADER = ("", "result", "error of value", "of gradient", "images", "ms", "ms in plain torch")
_KERNEL_PACKAGES = {"cuda": "triton", "cpu": "numba"}


class Report:
    """The report's file. It is rewritten after each step, so a killed run keeps what it had."""

    def __init__(self, path: Path, device: torch.device, names: Sequence[str]) -> None:
        self.path, self.notes = path, list[str]()
        self.rows = {name: ["NOT RUN"] for name in names}
        self.title = f"enhtorch {__version__} on {describe(device)}; Python {platform.python_version()}"
        self.start = time.monotonic()

    def add(self, name: str, cells: list[str], note: str | None = None) -> None:
        self.rows[name] = cells
        self.notes += [f"{name}: {note}"] if note else []
        print(f"{name}: {cells[0]}", file=sys.stderr, flush=True)
        self.write()

    def count(self, result: str) -> int:
        return sum(cells[0] == result for cells in self.rows.values())

    def write(self) -> str:
        table = [[name, *cells, *[""] * (len(_HEADER) - 1 - len(cells))] for name, cells in self.rows.items()]
        totals = ", ".join(
            f"{self.count(word)} {word.lower()}" for word in ("ok", "FAILED", "skipped", "NOT RUN")
        )
        last = f"{totals}, in {time.monotonic() - self.start:.0f} s"
        text = "\n\n".join([self.title, aligned([_HEADER, *table]), *self.notes, last]) + "\n"
        write_whole(self.path, text.encode())
        return text


def run_steps(device: torch.device, path: Path, only: Sequence[str] | None, is_quick: bool) -> bool:
    """Run the steps, print the report, and say whether all held."""
    steps = all_steps(hub.is_at_hand(dinov2.MODEL), "aot_eager" if is_quick else "inductor")
    checked = samples(*(_QUICK if is_quick else _CHECKED))
    timed = checked if is_quick or device.type == "cpu" else samples(*_TIMED)
    trials: dict[str, tuple[tuple[str, ...], Callable[[], list[str]]]] = {
        "every kernel": ((_KERNEL_PACKAGES.get(device.type, "torch"),), lambda: _kernels(device))
    }
    for step in steps:
        trials[step.name] = step.needs, lambda step=step: _tried(step, device, checked, timed)  # type: ignore[misc]
    names = [name for name in trials if not only or any(word in name for word in only)]
    if not names:
        raise InputError(f"no step has {' or '.join(only or ())} in its name")
    report = Report(path, device, names)
    report.write()
    watchdog = threading.Timer(_SECONDS, _give_up, [report])
    if device.type != "cpu":  # A CPU may take as long as it needs.
        watchdog.start()
    try:
        with (
            torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext(),
            backend("auto"),
        ):
            for name in names:
                report.add(name, *_outcome(*trials[name]))
    finally:
        watchdog.cancel()
    print(f"{report.write()}the report is in {path}")
    return not report.count("FAILED")


def _give_up(report: Report) -> None:
    """End the process, since nothing else interrupts a step that hangs inside a driver."""
    report.notes.append(f"stopped after {_SECONDS} s; --only WORD runs the steps that were not reached")
    print(report.write(), flush=True)
    os._exit(1)


def _outcome(needs: Sequence[str], trial: Callable[[], list[str]]) -> tuple[list[str], str | None]:
    """Return a step's cells, and what more there is to say."""
    if lacking := [name for name in needs if not _is_at_hand(name)]:
        return ["skipped"], f"needs {' and '.join(lacking)}"
    before = set(failed_kernels())
    try:
        cells = trial()
    except Exception as error:  # The other steps may still tell something.
        return ["FAILED"], f"{first_line(error)}\n{traceback.format_exc(-6)}"
    if fallen := set(failed_kernels()) - before:
        return ["FAILED", *cells[1:]], f"the kernel for {', '.join(sorted(fallen))} gave way to plain torch"
    return cells, None if cells[0] == "ok" else "it differs from plain torch on the CPU"


def _is_at_hand(need: str) -> bool:
    return hub.is_at_hand(dinov2.MODEL) if need == BACKBONE else importlib.util.find_spec(need) is not None


def _kernels(device: torch.device) -> list[str]:
    if faults := kernel_faults(device):
        raise RuntimeError("; ".join(faults))
    return ["ok"]


def _tried(step: Step, device: torch.device, checked: Tensor, timed: Tensor) -> list[str]:
    def prepared(images: Tensor, is_plain: bool) -> Callable[[], list[Tensor]]:
        chosen = backend("torch" if is_plain else "auto")
        return chosen(chosen(step.prepare)(images))

    job = prepared(checked.to(device), False)
    results = zip(job(), prepared(checked, True)(), strict=True)
    errors = [_error(*pair, _LEAST_NORM if number == 0 else 0) for number, pair in enumerate(results)]
    images = (checked if step.is_slow else timed).to(device)
    jobs = {"ours": job if images.shape == checked.shape else prepared(images, False)}
    jobs["plain"] = prepared(images, True)
    if not images.is_cpu:
        torch.accelerator.synchronize(device)
    times = fastest(jobs, 0 if step.is_slow or images.is_cpu else _ROUNDS, device)
    return [
        "ok" if all(error <= limit for error, limit in zip(errors, step.limits)) else "FAILED",
        *[*(f"{error:.0e}" for error in errors), ""][:2],
        f"{len(images)} of {images.shape[3]}x{images.shape[2]}",
        *(f"{1e3 * seconds:.1f}" for seconds in times.values()),
    ]


def _error(actual: Tensor, right: Tensor, least_norm: float) -> float:
    return float((actual.cpu() - right).norm() / right.norm().clamp_min(least_norm + 1e-30))
