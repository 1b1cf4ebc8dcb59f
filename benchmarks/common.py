"""Photos, measures and tables for the benchmarks."""

import functools
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import enhtorch
from enhtorch.evaluation.display import aligned
from enhtorch.io.images.samples import sample_photos
from enhtorch.io.paths import find_images
from enhtorch.ops.resize import rescale

JUDGES = "BIQMEPlus", "BIQMEDeep", "NIQE"
_EXPOSURES = {"-": "too dark", "0": "as shot", "+": "too bright"}  # The first character of a name's stops.


def photos_in(folder: str | Path | None) -> list[Tensor]:
    """Each as (1, 3, H, W). Without a folder, the sample photos."""
    files = find_images([folder] if folder else sample_photos()).files
    return [enhtorch.read_image(found.path)[None] for found in files]


def pairs_in(folder: str | Path) -> list[tuple[Tensor, Tensor]]:
    """From the subfolders `input` and `truth`, whose files have the same names."""
    return list(zip(photos_in(Path(folder, "input")), photos_in(Path(folder, "truth")), strict=True))


def exposure_groups(folder: str | Path) -> dict[str, list[tuple[Tensor, Tensor]]]:
    """Read pairs at a short side of 256. Names such as scene_-1.5.png are grouped by their exposure."""
    groups: dict[str, list[tuple[Tensor, Tensor]]] = {kind: [] for kind in (*_EXPOSURES.values(), "all")}
    for path in map(Path, enhtorch.list_images(Path(folder, "input"))):
        pair = (enhtorch.read_image(Path(folder, side, path.name))[None] for side in ("input", "truth"))
        image, truth = (rescale(one, 256 / min(one.shape[2:])) for one in pair)
        stops = path.stem.rpartition("_")[2] if "_" in path.stem else ""
        groups[_EXPOSURES.get(stops[:1], "all")].append((image, truth))
    return {kind: pairs for kind, pairs in groups.items() if pairs}


def fidelity(image: Tensor, truth: Tensor) -> tuple[float, float]:
    """PSNR, held to 60 dB, and SSIM, on R, G and B."""
    return min(float(enhtorch.PSNR()(image, truth)), 60.0), float(enhtorch.SSIM()(image, truth))


def optimised(
    network: torch.nn.Module, step: Callable[[torch.nn.Module], Tensor], steps: int
) -> torch.nn.Module:
    """Train a network as the examples do. `step` draws a batch and returns its loss."""
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        optimiser.zero_grad()
        step(network).backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1)
        optimiser.step()
        schedule.step()
    return network.requires_grad_(False)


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
