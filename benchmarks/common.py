"""Timing, photos and tables for the benchmarks."""

import platform
import re
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import enhtorch
from enhtorch.evaluation.display import aligned
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images


def fastest(jobs: dict[str, Callable[[], Any]], rounds: int = 7) -> dict[str, float]:
    """Each job's best time, in seconds. They take turns, so that a busy machine slows all of them."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            if torch.cuda.is_available():
                torch.cuda.synchronize()
            times[name].append(time.perf_counter() - start)
    return {name: min(values[1:]) for name, values in times.items()}


def samples(count: int, height: int, width: int) -> Tensor:
    """A float batch of the sample photos, stretched to one size."""
    photos = [enhtorch.read_image(path)[None] for path in sample_photos()[:4]]
    sized = [torch.nn.functional.interpolate(photo, (height, width), mode="bicubic") for photo in photos]
    return torch.cat([sized[i % len(sized)] for i in range(count)]).clamp_(0, 1)


def photos_in(folder: str | None) -> list[Tensor]:
    """Each as (1, 3, H, W). Without a folder, the sample photos."""
    files = find_images([folder] if folder else sample_photos()).files
    return [enhtorch.read_image(found.path)[None] for found in files]


def print_hardware(device: torch.device) -> None:
    facts = Path("/proc/cpuinfo")
    match = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
    processor = match[1] if match else platform.processor()
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else processor
    print(f"{name}, {torch.get_num_threads()} thread(s), torch {torch.__version__}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2) -> None:
    cells = [[f"{cell:.{digits}f}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    print(f"\n{aligned([header, *cells])}", flush=True)
