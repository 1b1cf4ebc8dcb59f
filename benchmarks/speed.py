"""Times over the FFT floor, on one thread or a GPU: each metric and feature family, and other sizes.

    python benchmarks/speed.py [--device cpu] [--compile] [--beside CHECKOUT]

`enhtorch benchmark` has the scores, losses and enhancers by backend. --beside times some of them
in turn with those of another checkout. piq, from the `bench` extra, is timed if it is installed.
"""

import argparse
import functools
import importlib.util
import os
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from common import print_table
from torch import Tensor

import enhtorch
from enhtorch.benchmark import describe, fastest, fft_floor, loss_gradient, samples
from enhtorch.features import feature_set
from enhtorch.metrics.registry import METRICS, build_metric
from enhtorch.ops.pixels import Pixels
from enhtorch.runtime.devices import pick_device

Jobs = dict[str, Callable[[], Any]]
# It does each job that it is sent, with the enhtorch that it finds, and then answers.
WORKER = """
import sys, torch, enhtorch
torch.set_num_threads(1)
photo = torch.nn.functional.interpolate(enhtorch.read_image(sys.argv[1])[None], (512, 768), mode="bilinear")
x, modules = photo.repeat(2, 1, 1, 1), {}
for name in map(str.strip, sys.stdin):
    module = modules[name] = modules.get(name) or getattr(enhtorch, name)()
    module(x.clone().requires_grad_(), x / 3).backward() if name.endswith("Loss") else module(x / 3)
    print(flush=True)
"""


def report(title: str, images: Tensor, jobs: Jobs) -> None:
    times = fastest({"FFT floor": fft_floor(images), **jobs}, 5, images.device)
    rows = ([name, 1e3 * time / len(images), time / times["FFT floor"]] for name, time in times.items())
    print_table(
        [f"{title}, {len(images)} of {images.shape[3]}x{images.shape[2]}", "ms an image", "floors"], rows
    )


def metrics(images: Tensor, compiled: bool) -> None:
    jobs: Jobs = {}
    for name in METRICS:
        metric = build_metric(name)
        if hasattr(metric, "signature"):
            jobs[name] = functools.partial(metric, images, signature=metric.signature(images))
        else:
            jobs[name] = functools.partial(metric, *[images] * (1 if METRICS[name].needs == "nothing" else 2))
    parts = images.split(1 if images.is_cpu else len(images))
    if compiled:
        fused = torch.compile(enhtorch.BIQME(), fullgraph=True)
        jobs["biqme, compiled"] = lambda: [fused(part) for part in parts]
    if importlib.util.find_spec("piq"):
        from piq.brisque import _natural_scene_statistics as brisque

        greys = [Pixels(part).grey[:, None] for part in parts]
        jobs["piq's BRISQUE features"] = lambda: [(brisque(g), brisque(g[..., ::2, ::2])) for g in greys]
    report("metrics", images, jobs)


def families(images: Tensor) -> None:
    """Each includes the rounding of the image."""
    members = feature_set("biqme").families
    report("BIQME's families", images, {type(f).__name__: functools.partial(f, images) for f in members})


def other_sizes(device: torch.device) -> None:
    for size in ((4, 321, 481), (4, 320, 480), (64, 128, 128)):
        images, jobs = samples(*size).to(device), {}
        for loss in (enhtorch.BIQMELoss(), enhtorch.BIQMEPlusLoss()):
            jobs[type(loss.metric).__name__] = functools.partial(loss.metric, images)
            jobs[type(loss).__name__] = functools.partial(loss_gradient, loss, images, images / 3)
        report("other sizes", images, jobs)


def beside(checkout: Path) -> None:
    from enhtorch.io.images.samples import sample_photos

    def ask(worker: Any, job: str) -> None:
        print(job, file=worker.stdin, flush=True)
        if not worker.stdout.readline():
            sys.exit("a worker has ended")

    workers = {
        name: subprocess.Popen(
            [sys.executable, "-c", WORKER, sample_photos()[0]],
            cwd=root,
            env=os.environ | {"PYTHONPATH": str(root.resolve())},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for name, root in (("here", Path(__file__).parent.parent), ("there", checkout))
    }
    jobs = "BIQME", "BIQMELoss", "BIQMEPlus", "BIQMEPlusLoss", "AutoEnhance"
    times = fastest({f"{j} {n}": functools.partial(ask, w, j) for j in jobs for n, w in workers.items()}, 9)
    for worker in workers.values():
        worker.communicate()
    pairs = {job: (500 * times[f"{job} here"], 500 * times[f"{job} there"]) for job in jobs}
    print_table(["ms an image", "here", "there", "ratio"], ([j, a, b, a / b] for j, (a, b) in pairs.items()))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--beside", type=Path)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(describe(device := pick_device(options.device)))
    if options.beside:
        beside(options.beside)
        return
    images = samples(4, 512, 768).to(device)
    metrics(images, options.compile)
    families(images)
    other_sizes(device)


if __name__ == "__main__":
    main()
