"""`enhtorch score` on folders of JPEGs: its rate, its scaling and its memory. Linux only.

python benchmarks/command.py [--files 1000] [--rounds 3]

Each figure is the best of the rounds, since a machine's speed drifts over minutes.
"""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
from common import print_table
from PIL import Image

import enhtorch
from enhtorch.benchmark import describe
from enhtorch.cli.process import reuse_freed_memory
from enhtorch.io.images.samples import sample_photos

SIZES = ((768, 512), (512, 768), (640, 480), (481, 321), (800, 600), (1024, 768), (1280, 720), (500, 375))
# A child starts with its parent's peak, so a small process stands between.
WATCH = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True, capture_output=True)"
WATCH += "; print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"


def write_jpegs(folder: Path, sizes: list[tuple[int, int]]) -> Path:
    folder.mkdir()
    photos = [Image.open(path).convert("RGB") for path in sample_photos()]
    for i, size in enumerate(sizes):
        photos[i % len(photos)].resize(size).save(folder / f"{i:04}.jpg", quality=90)
    return folder


def run(cores: int, *arguments: object) -> tuple[float, float]:
    """The seconds, and the largest process's peak in GB."""
    allowed = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    command = ["taskset", "-c", allowed, sys.executable, "-m", "enhtorch", *map(str, arguments)]
    start = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", WATCH, *command]))
    return time.perf_counter() - start, peak / 1e6


def model_seconds(folder: Path) -> float:
    """The model alone, on decoded images."""
    metric, total = enhtorch.BIQME(), 0.0
    metric(torch.rand(1, 3, 64, 64))
    for path in sorted(folder.iterdir()):
        image, start = enhtorch.read_image(path, dtype=torch.uint8)[None], time.perf_counter()
        metric(image)
        total += time.perf_counter() - start
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--files", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    count = options.files
    torch.set_num_threads(1)
    reuse_freed_memory()  # As the command does, so that the two compare fairly.
    print(describe(torch.device("cpu")))
    sizes = [SIZES[i] for i in np.random.default_rng(0).integers(len(SIZES), size=count)]
    with tempfile.TemporaryDirectory() as name:
        contents = {"many": sizes, "few": sizes[: count // 10], "one": [(64, 64)]}
        contents |= {"medium": [(1896, 1264)], "large": [(6000, 4000)]}
        folders = {key: write_jpegs(Path(name, key), value) for key, value in contents.items()}
        runs = {
            f"{count} files, one core": (1, "many"),
            f"{count} files, two cores": (2, "many"),
            f"{count // 10} files, one core": (1, "few"),
            "one tiny file": (1, "one"),
            "2.4 megapixels": (1, "medium"),
            "24 megapixels": (1, "large"),
        }
        model, results = math.inf, dict.fromkeys(runs, (math.inf, math.inf))
        for _ in range(options.rounds):
            model = min(model, model_seconds(folders["many"]))
            for label, (cores, key) in runs.items():
                results[label] = min(results[label], run(cores, "score", folders[key], "--device", "cpu"))
    results["--help"] = run(1, "--help")
    print_table(["", "seconds", "peak GB"], ([label, *values] for label, values in results.items()))
    one, two = (seconds for seconds, _ in list(results.values())[:2])
    print(f"\nThe model alone takes {model:.1f} s. The whole command has {model / one:.0%} of that rate,")
    print(f"and is {one / two:.2f} times as fast on two cores.")


if __name__ == "__main__":
    main()
