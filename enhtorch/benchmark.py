"""Checking that a device's backends give the right values, and timing them."""

import functools
import platform
import re
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from enhtorch.enhance.auto.enhancer import AutoEnhance
from enhtorch.enhance.boiem import BOIEM
from enhtorch.io.images.reading import read_image
from enhtorch.io.images.samples import sample_photos
from enhtorch.loss import BIQMELoss, BIQMEPlusLoss, GuardedLoss
from enhtorch.metrics.deep import BIQMEDeep
from enhtorch.metrics.learned import BIQME
from enhtorch.metrics.niqe import PATCH
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.metrics.registry import METRICS, build_metric
from enhtorch.ops.backend import Backend, backend, kernel_source
from enhtorch.ops.resize import resize

Jobs = Mapping[str, Callable[[], Any]]
_FIELD = ("niqe", "uiqm", "uciqe", "loe", "psnr", "ssim")
SCORE_LIMIT = 2e-3  # A backend's score may differ from plain torch's by this share.
GRADIENT_LIMIT = 3e-2  # Its gradient may differ by this share of the norm.


def describe(device: torch.device) -> str:
    if device.type == "cuda":
        gpu = torch.cuda.get_device_properties(device)
        name = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 2**30:.0f} GiB"
    else:
        facts = Path("/proc/cpuinfo")
        match = re.search(r"model name\s*: (.*)", facts.read_text()) if facts.exists() else None
        name = f"{match[1] if match else platform.processor()}, {torch.get_num_threads()} thread(s)"
    return f"{device}: {name}; torch {torch.__version__}"


def backends_of(device: torch.device) -> list[Backend]:
    names: tuple[Backend, ...] = ("cpu", "triton")
    return ["torch", *(name for name in names if backend(name)(kernel_source)(device) == name)]


def samples(count: int, height: int, width: int) -> Tensor:
    """Return a float batch of the sample photos, stretched to one size."""
    photos = [resize(read_image(path), height, width, "cubic") for path in sample_photos()[: min(count, 4)]]
    return torch.stack([photos[i % len(photos)] for i in range(count)]).clamp_(0, 1)


def loss_gradient(loss: Callable[..., Tensor], images: Tensor, source: Tensor | None = None) -> Tensor:
    output = images.detach().requires_grad_()
    return torch.autograd.grad(loss(output, source), output)[0]


def errors(
    device: torch.device, name: Backend, images: Tensor, deep: bool = False
) -> dict[str, tuple[float, float]]:
    """Return each result's distance from plain torch on the CPU, and its limit. A gradient's is relative."""

    def both(job: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        return backend(name)(job)(images.to(device)).cpu(), backend("torch")(job)(images)

    found = {}
    field = [build_metric(name) for name in _FIELD if name != "niqe" or min(images.shape[2:]) >= PATCH]
    for metric in (BIQME(), BIQMEPlus(), *([BIQMEDeep()] if deep else []), *field):
        actual, right = both(metric if metric.needs == "nothing" else lambda x, m=metric: m(x.square(), x))  # type: ignore[misc]
        actual, right = (values / right.abs().clamp_min(1) for values in (actual, right))
        found[f"{type(metric).__name__}, score"] = float((actual - right).abs().max()), SCORE_LIMIT
    for loss in (BIQMELoss(), BIQMEPlusLoss(), GuardedLoss("biqme")):
        actual, right = both(functools.partial(_gradient_from_darker, loss))
        found[f"{type(loss).__name__}, gradient"] = (
            float((actual - right).norm() / right.norm()),
            GRADIENT_LIMIT,
        )
    return found


def _gradient_from_darker(loss: Callable[..., Tensor], images: Tensor) -> Tensor:
    return loss_gradient(loss, images, images / 4)


def fft_floor(images: Tensor) -> Callable[[], Any]:
    """Run the 25 complex FFTs an image that BIQME's phase congruency cannot avoid."""
    factor, count = max(1, (min(images.shape[2:]) + 128) // 256), 25 * len(images)
    plane = torch.randn([-(-side // factor) for side in images.shape[2:]], dtype=torch.complex64)
    # A CPU is fastest on one plane at a time, and a GPU on all at once.
    planes = [plane] * count if images.is_cpu else [plane.to(images.device).repeat(count, 1, 1)]
    return lambda: [torch.fft.ifft2(part).shape for part in planes]


def timed_jobs(images: Tensor, deep: bool = False) -> Jobs:
    jobs: dict[str, Callable[[], Any]] = {}
    for metric in (BIQME(validate=False), BIQMEPlus(validate=False)):
        jobs[type(metric).__name__] = functools.partial(metric, images)
    dark = images / 4
    for name in _FIELD:
        entry = METRICS[name]
        if name != "niqe" or min(images.shape[2:]) >= PATCH:
            jobs[entry.title] = functools.partial(
                build_metric(name), images, *[dark] * (entry.needs != "nothing")
            )
    for dtype in (torch.float32, *[torch.float16] * (not images.is_cpu)) if deep else ():
        title = "BIQMEDeep" if dtype == torch.float32 else "BIQMEDeep in float16"
        jobs[title] = functools.partial(BIQMEDeep(validate=False, backbone_dtype=dtype), images)
    for loss in (BIQMELoss(), BIQMEPlusLoss(), GuardedLoss("biqme")):
        jobs[f"{type(loss).__name__} with gradient"] = functools.partial(loss_gradient, loss, images, dark)
    for enhancer in (BOIEM(validate=False), AutoEnhance(validate=False)):
        jobs[type(enhancer).__name__] = functools.partial(enhancer, dark)
    return jobs


def fastest(jobs: Jobs, rounds: int = 7, device: torch.device | None = None) -> dict[str, float]:
    """Return each job's best time in seconds, after a warm-up. With no rounds, the warm-up is timed.

    The jobs take turns, so that a busy machine slows them all alike.
    """
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            if device is not None and device.type != "cpu":
                torch.accelerator.synchronize(device)
            times[name].append(time.perf_counter() - start)
    return {name: min(values[1:] or values) for name, values in times.items()}
