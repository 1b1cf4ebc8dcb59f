"""The time of each feature family, metric and the loss, over the FFT floor. One thread, or a GPU.

    python benchmarks/speed.py [--device cpu] [--compile]

The floor is the 25 complex FFTs an image that phase congruency needs. piq, from the `bench`
extra, is timed if it is installed.
"""

import argparse
import functools
import importlib.util
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from common import fastest, print_hardware, print_table, samples
from torch import Tensor

import enhtorch
from enhtorch.features import feature_set
from enhtorch.metrics.names import LEARNED, METRICS, build_metric
from enhtorch.ops.backend import general_path
from enhtorch.ops.pixels import Pixels
from enhtorch.scoring.devices import pick_device

Jobs = dict[str, Callable[[], Any]]


def report(title: str, images: Tensor, jobs: Jobs) -> None:
    factor = max(1, (min(images.shape[2:]) + 128) // 256)
    plane = torch.randn([-(-side // factor) for side in images.shape[2:]], dtype=torch.complex64)
    # A CPU is fastest on one plane at a time, and a GPU on all at once.
    count = 25 * len(images)
    planes = [plane] * count if images.is_cpu else [plane.to(images.device).repeat(count, 1, 1)]

    def floor() -> None:
        for part in planes:
            torch.fft.ifft2(part)

    times = fastest({"FFT floor": floor, **jobs})
    rows = ([name, 1e3 * time / len(images), time / times["FFT floor"]] for name, time in times.items())
    print_table(
        [f"{title}, {len(images)} of {images.shape[3]}x{images.shape[2]}", "ms an image", "floors"], rows
    )


def backward(loss: Callable[..., Tensor], images: Tensor, *source: Tensor) -> None:
    loss(images.clone().requires_grad_(), *source).backward()


def kept_bytes(loss: Callable[..., Tensor], images: Tensor, *source: Tensor) -> int:
    """What autograd holds for the backward pass, beyond the inputs."""
    output, kept = images.clone().requires_grad_(), {}

    def note(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss(output, *source)
    inputs = {tensor.untyped_storage().data_ptr() for tensor in (output, *source)}
    return sum(storage.nbytes() for address, storage in kept.items() if address not in inputs)


def scoring(images: Tensor, compiled: bool) -> None:
    metric, loss = enhtorch.BIQME(), enhtorch.BIQMELoss()
    jobs: Jobs = {"score": lambda: metric(images)}
    parts = images.split(1 if images.is_cpu else len(images))
    if images.is_cpu:
        jobs["score, plain torch"] = general_path()(lambda: [metric(part) for part in parts])
    if compiled:
        fused = torch.compile(metric, fullgraph=True)
        jobs["score, compiled"] = lambda: [fused(part) for part in parts]
    if importlib.util.find_spec("piq"):
        from piq.brisque import _natural_scene_statistics as brisque

        greys = [Pixels(part).grey[:, None] for part in parts]
        jobs["piq's BRISQUE features"] = lambda: [(brisque(g), brisque(g[..., ::2, ::2])) for g in greys]
    jobs["loss and gradient"] = lambda: backward(loss, images)
    jobs["the same with a source"] = lambda: backward(loss, images, images)
    report("BIQME", images, jobs)


def families(images: Tensor) -> None:
    parts = images.split(1 if images.is_cpu else len(images))
    rounded = [Pixels(part) for part in parts]
    jobs: Jobs = {"rounding, grey": lambda: [Pixels(part).nan for part in parts]}
    for family in feature_set("biqme").families:
        jobs[type(family).__name__] = lambda family=family: [family._measure(pixels) for pixels in rounded]
    report("families", images, jobs)


def metrics(images: Tensor) -> None:
    jobs: Jobs = {}
    for name in METRICS:
        metric = build_metric(name)
        if hasattr(metric, "signature"):
            jobs[name] = functools.partial(metric, images, signature=metric.signature(images))
        else:
            jobs[name] = functools.partial(metric, *[images] * (1 if name in LEARNED else 2))
    report("metrics", images, jobs)


def training(images: Tensor) -> None:
    loss, pixels = enhtorch.BIQMELoss(), images[:, 0].numel()
    sizes = [[kept_bytes(loss, images, *source) / pixels for source in ((), (images,))]]
    with general_path():
        sizes.append([kept_bytes(loss, images, *source) / pixels for source in ((), (images,))])
    rows = [[name, *row] for name, row in zip(("as installed", "plain torch"), sizes)]
    print_table(["kept for backward, bytes a pixel", "alone", "with a source"], rows, 0)

    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/low_light.py"))
    network = example["Network"]().to(images.device)
    crops = samples(example["BATCH"], example["CROP"], example["CROP"]).to(images.device)
    steps = {"BIQMELoss": lambda: loss(network(crops), crops).backward()}
    times = fastest(steps | {"a mean": lambda: network(crops).mean().backward()}, 20)
    print(f"\nthe loss is {1 - times['a mean'] / times['BIQMELoss']:.0%} of the example's step", end=" ")
    print(f"of {1e3 * times['BIQMELoss']:.0f} ms")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device")
    parser.add_argument("--compile", action="store_true")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print_hardware(device := pick_device(options.device))
    images = samples(8, 512, 768).to(device)
    scoring(images, options.compile)
    families(images)
    metrics(images[:4])
    metric, loss = enhtorch.BIQME(), enhtorch.BIQMELoss()
    for size in ((8, 321, 481), (8, 320, 480), (64, 128, 128)):
        other = samples(*size).to(device)
        jobs = {"score": functools.partial(metric, other), "loss": functools.partial(backward, loss, other)}
        report("other sizes", other, jobs)
    training(images[:2])


if __name__ == "__main__":
    main()
