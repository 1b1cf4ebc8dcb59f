"""Photos, measures and tables for the benchmarks."""

import functools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import enhtorch
from enhtorch.evaluation.display import aligned
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images

JUDGES = "BIQMEPlus", "BIQMEDeep", "NIQE"


def photos_in(folder: str | Path | None) -> list[Tensor]:
    """Each as (1, 3, H, W). Without a folder, the sample photos."""
    files = find_images([folder] if folder else sample_photos()).files
    return [enhtorch.read_image(found.path)[None] for found in files]


def pairs_in(folder: str | Path) -> list[tuple[Tensor, Tensor]]:
    """From the subfolders `input` and `truth`, whose files have the same names."""
    return list(zip(photos_in(Path(folder, "input")), photos_in(Path(folder, "truth")), strict=True))


def fidelity(image: Tensor, truth: Tensor) -> tuple[float, float]:
    """PSNR, held to 60 dB, and SSIM, on R, G and B."""
    return min(float(enhtorch.PSNR()(image, truth)), 60.0), float(enhtorch.SSIM()(image, truth))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]], digits: int = 2) -> None:
    cells = [[f"{cell:.{digits}f}" if isinstance(cell, float) else cell for cell in row] for row in rows]
    print(f"\n{aligned([header, *cells])}", flush=True)


@functools.cache
def _judges() -> list[torch.nn.Module]:
    return [enhtorch.BIQMEPlus(), enhtorch.BIQMEDeep(), enhtorch.NIQE()]


@torch.no_grad()
def judged(image: Tensor) -> list[float]:
    """By each of JUDGES."""
    return [float(judge(image)) for judge in _judges()]
