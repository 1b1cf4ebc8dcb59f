"""Training's time and memory at two sizes, with cheap stand-ins for the samples and the features.

    python benchmarks/training_size.py FOLDER [--samples 100000 1000000] [--config kernel --config mlp ...]

Everything else is real: the tar shards of tiny photos, the rating table, the feature store and the trainer.
Each size is run twice. Memory is the peak of what is not mapped from a file, so it needs Linux.
`deep` stores 13 kB a sample in FOLDER, and a rated photo is one sample.
"""

import argparse
import io
import math
import shlex
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import numpy as np
import torch
from common import print_table
from PIL import Image

PHOTOS_A_SHARD = 10_000
SAMPLES_A_PHOTO = {"kernel": 34, "mlp": 34, "deep": 1}
OPTIONS = {
    "kernel": "--data.photos photos",
    "mlp": "--data.photos photos",
    "deep": "--data.root . --data.tables '[{path: ratings.csv}]' --data.photos few.tar",
}
BEGUN = "training has begun"


def write_shard(path: Path, first: int, count: int) -> None:
    """The photos are BMP files of 32x32 pixels that differ in their last bytes."""
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)).save(
        file := io.BytesIO(), "BMP"
    )
    with tarfile.open(path, "w", format=tarfile.USTAR_FORMAT) as shard:
        for number in range(first, first + count):
            entry, content = tarfile.TarInfo(f"{number:09}.bmp"), file.getvalue()[:-4] + number.to_bytes(4)
            entry.size = len(content)
            shard.addfile(entry, io.BytesIO(content))


def write_data(folder: Path, photos: int) -> None:
    (folder / "photos").mkdir(parents=True)
    for first in range(0, photos, PHOTOS_A_SHARD):
        write_shard(
            folder / f"photos/{first // PHOTOS_A_SHARD:04}.tar", first, min(PHOTOS_A_SHARD, photos - first)
        )
    write_shard(folder / "few.tar", 0, 4)
    lines = (
        f"photos/{n // PHOTOS_A_SHARD:04}.tar::{n:09}.bmp,{50 + 40 * math.sin(n):.2f}\n"
        for n in range(photos)
    )
    (folder / "ratings.csv").write_text("image,mos\n" + "".join(lines))


def train_with_stand_ins(config: str) -> None:
    from enhtorch.training import base, command, data, measuring, recipes, synthesis

    def features(self: measuring.Measurer, samples: list[object]) -> np.ndarray:
        return torch.rand(len(samples), len(self.recipe.features.names)).numpy()

    def samples(self: object, photo: torch.Tensor, digest: str, names: list[str]) -> object:
        return (recipes.Sample(photo, facts) for facts in torch.rand(len(names), 2))

    def setup(self: data.FeatureData, stage: str) -> None:
        real_setup(self, stage)
        if config == "kernel":  # Its training is the solve, which comes next.
            print(BEGUN, flush=True)

    real_setup, data.FeatureData.setup = data.FeatureData.setup, setup
    measuring.Measurer._features, measuring.Measurer._views = features, ()
    synthesis.SyntheticRecipe.samples, base.worker_count = samples, lambda: 0
    base.Training.on_train_start = lambda self: print(BEGUN, flush=True)
    line = f"fit --config {config} {OPTIONS[config]} --trainer.max_epochs 2"
    command.run(shlex.split(f"{line} --trainer.enable_progress_bar false"))


def watched(config: str, folder: Path) -> tuple[float, float, float]:
    """Return the seconds until training begins and until the end, and the peak of unmapped bytes."""
    log, start, begun, peak = folder / "log.txt", time.perf_counter(), math.inf, 0
    with log.open("w") as file:
        call = [sys.executable, Path(__file__).absolute(), ".", "--train", config]
        process = subprocess.Popen(call, cwd=folder, stdout=file, stderr=file)
        while process.poll() is None:
            words = Path(f"/proc/{process.pid}/status").read_text().partition("RssAnon:")[2].split()
            peak = max(peak, 1024 * int(words[0]) if words else 0)
            begun = min(begun, time.perf_counter() - start if BEGUN in log.read_text() else math.inf)
            time.sleep(0.05)
    if process.returncode:
        sys.exit(log.read_text())
    return begun, time.perf_counter() - start, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a new folder, for the photos and the features")
    parser.add_argument("--samples", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--config", action="append", choices=OPTIONS)
    parser.add_argument("--train", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.train:
        train_with_stand_ins(options.train)
        return
    for config in options.config or OPTIONS:
        rows = []
        for count in options.samples:
            write_data(folder := options.folder / f"{config}-{count}", count // SAMPLES_A_PHOTO[config])
            (_, first, peak), (begun, again, later_peak) = watched(config, folder), watched(config, folder)
            rows.append([f"{count:,}", first, begun, again, max(peak, later_peak) / 1e6])
        print_table(
            [config, "first run, s", "restart to training, s", "whole restart, s", "memory, MB"], rows, 0
        )
        growth = 1e6 * (rows[1][-1] - rows[0][-1]) / (options.samples[1] - options.samples[0])
        print(
            f"time: {rows[1][1] / rows[0][1]:.1f} times; memory: {growth:.0f} bytes for each further sample"
        )


if __name__ == "__main__":
    main()
