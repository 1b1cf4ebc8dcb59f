"""Feeding a GPU with BIQMEDeep's photos, from a shard of mixed sizes. A stand-in takes the GPU's place.

    python benchmarks/feeding.py [--photos 512] [--workers 2]

It gives the processor time that the main process spends on a photo, in all its threads. The stand-in computes
nothing, so the time of the launches is left out. Those are counted on the meta device.
"""

import argparse
import io
import itertools
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from common import print_table
from torch import Tensor
from traffic import Meter

import enhtorch
from enhtorch.benchmark import samples
from enhtorch.cli.process import reuse_freed_memory
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.paths import Found
from enhtorch.jobs.reports.sheets import picture_of
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Done, Job, JobSource
from enhtorch.jobs.score.measures import Measures
from enhtorch.metrics.registry import build_metrics

BUDGET = 16_000_000  # A batch has this many pixels on a GPU with 8 GB or more.
COUNTED = 256  # Launches are counted for this many photos.


class StandIn(FileScorer):
    decodes_only = True

    def _run(self, function: Callable[..., Tensor], images: Tensor, *others: Any) -> Tensor:
        return torch.zeros(len(images), 1)


def write_shard(path: Path, count: int) -> list[tuple[int, int]]:
    """The short sides run from 340 to 1,200, and the shapes from square to 16:9. A quarter are upright."""
    random, photos, sizes = np.random.default_rng(0), list(map(picture_of, samples(4, 600, 800))), []
    with tarfile.open(path, "w") as archive:
        for number in range(count):
            short = int(random.uniform(340, 1200))
            size = (round(short * random.uniform(1, 16 / 9)), short)[:: 1 if number % 4 else -1]
            photos[number % 4].resize(size).save(file := io.BytesIO(), "JPEG", quality=90)
            entry = tarfile.TarInfo(f"{number:06}.jpg")
            entry.size = file.tell()
            archive.addfile(entry, io.BytesIO(file.getvalue()))
            sizes.append(size)
    return sizes


def jobs_of(shard: Path) -> Iterator[Job]:
    return JobSource(lambda found: Job(found.path), Done(), DEFAULT_MAX_PIXELS).jobs([Found(str(shard))])


def own_time(shard: Path, workers: int, copies: bool) -> float:
    """Return the ms a photo. With `copies`, each view is copied to one buffer, as CUDA's driver stages it."""
    staging = torch.empty(2**22, dtype=torch.uint8)

    def stacked_on(device: torch.device, views: list[Tensor]) -> Tensor:
        for view in views if copies else ():
            staging[: view.nbytes].copy_(view.view(-1).view(torch.uint8))
        return torch.empty(len(views))

    measures = Measures(build_metrics(["biqme-deep"]))
    measures.from_features = next
    scorer = StandIn(measures, torch.device("cpu"), batch_pixels=BUDGET, workers=workers)
    scorer.describes_inputs = True
    with mock.patch("enhtorch.jobs.score.views.stacked_on", stacked_on):
        rows = scorer.rows(itertools.chain.from_iterable(map(jobs_of, [shard] * 3)))
        stamps = [time.process_time() for row in rows if not row["error"]]
    first = len(stamps) // 3  # The first pass starts the workers, and the last is read ahead of its rows.
    return 1e3 * (stamps[2 * first] - stamps[first]) / first


def launches(shard: Path, sizes: list[tuple[int, int]]) -> list[int]:
    """Count those of one photo at a time, and those of the scorer. Each makes its constants first."""
    metric, jobs = enhtorch.BIQMEDeep(), list(jobs_of(shard))[:COUNTED]
    scorer = FileScorer(Measures({"score": metric}), torch.device("meta"), batch_pixels=BUDGET)
    photo = torch.empty(1, 3, *sizes[0][::-1], dtype=torch.uint8, device="meta")
    as_list, counts = Tensor.tolist, []
    with mock.patch.object(Tensor, "tolist", lambda x: as_list(torch.zeros(x.shape) if x.is_meta else x)):
        for job, times in ((lambda: metric(photo), len(jobs)), (lambda: list(scorer.rows(jobs)), 1)):
            job()
            with Meter() as meter:
                job()
            counts.append(times * meter.launches)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--photos", type=int, default=512)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    torch.set_num_threads(1)
    reuse_freed_memory()  # As `enhtorch score` does.
    with tempfile.TemporaryDirectory() as folder:
        sizes = write_shard(shard := Path(folder, "shard.tar"), options.photos)
        singly, batched = launches(shard, sizes)
        rows = [
            ["kB of JPEG a photo", shard.stat().st_size // (1000 * options.photos)],
            ["ms of the main process a photo", own_time(shard, options.workers, False)],
            ["the same, with the driver's copy", own_time(shard, options.workers, True)],
            [f"launches for {min(COUNTED, options.photos)} photos, one at a time", singly],
            ["the same, batched by view", batched],
        ]
    print_table([f"{options.photos} photos of {len(set(sizes))} sizes", ""], rows)


if __name__ == "__main__":
    main()
