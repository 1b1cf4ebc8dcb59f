"""What is checked. A step is given images on a device, and returns a job whose results are compared."""

import contextlib
import csv
import functools
import io
import logging
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.benchmark import GRADIENT_LIMIT, SCORE_LIMIT
from enhtorch.enhance import layers
from enhtorch.enhance.registry import ENHANCERS, build_enhancer
from enhtorch.io.images.encoding import write_image
from enhtorch.loss import BIQMEDeepLoss, BIQMELoss, BIQMEPlusLoss, GuardedLoss
from enhtorch.metrics.learned import BIQME
from enhtorch.metrics.registry import METRICS, build_metric
from enhtorch.ops.backend import current_backend
from enhtorch.ops.resize import rescale
from enhtorch.tuning.modules import tune

BACKBONE = "the backbone"  # A step names this among its needs if it runs DINOv2.
_SEARCH_LIMIT = 0.05  # A search may take another turn on a last digit, so its result differs by more.
_LAYERS = ("AGCWD", "RICE", "Denoise", "WhiteBalance", "Levels", "LiftShadows")
_FILES = 24  # The training and the shard have this many photos, of several sizes.
_WARM_UPS = 3  # Torch's manual asks for a few calls on a side stream before a capture.
Job = Callable[[], list[Tensor]]


class Step(NamedTuple):
    """One line of the report.

    Attributes:
        prepare: it takes float images on a device. The job that it returns gives values, and any gradient.
        limits: how far each of those may be from plain torch's on the CPU, as a share of its norm.
        needs: the packages that it imports, and perhaps BACKBONE.
        is_slow: it is timed once, on the images that it was checked on.
    """

    name: str
    prepare: Callable[[Tensor], Job]
    limits: tuple[float, ...] = (SCORE_LIMIT, GRADIENT_LIMIT)
    needs: tuple[str, ...] = ()
    is_slow: bool = False


def all_steps(has_backbone: bool, compiler: str) -> list[Step]:
    """Return the steps. The compiled loss is last, since it takes longest to build."""
    searching, deep = (_SEARCH_LIMIT, 2 * _SEARCH_LIMIT), (BACKBONE,)
    losses: dict[str, tuple[Callable[[], Any], tuple[str, ...]]] = {
        "GuardedLoss, no score": (lambda: GuardedLoss(None), ()),
        "GuardedLoss, biqme": (lambda: GuardedLoss("biqme"), ()),
        "GuardedLoss, biqme-tone": (GuardedLoss, deep),
        "BIQMELoss": (BIQMELoss, ()),
        "BIQMEPlusLoss": (BIQMEPlusLoss, ()),
        "BIQMEDeepLoss": (lambda: BIQMEDeepLoss().eval(), deep),
    }
    steps = [
        Step(f"metric {name}", functools.partial(_metric, name), needs=deep * (entry.extra == "deep"))
        for name, entry in METRICS.items()
    ]
    steps += [
        Step(f"loss {name}", functools.partial(_loss, build), needs=needs)
        for name, (build, needs) in losses.items()
    ]
    steps += [Step(f"layer {name}", functools.partial(_filter, getattr(layers, name))) for name in _LAYERS]
    steps += [
        Step(
            f"enhancer {name}", functools.partial(_filter, functools.partial(build_enhancer, name)), searching
        )
        for name in ENHANCERS
    ]
    scores = ["biqme", "biqme-deep" if has_backbone else "biqme-plus"]
    return [
        *steps,
        Step("tune, biqme-plus", functools.partial(_tuned, "biqme-plus"), searching, is_slow=True),
        Step("tune, biqme-tone", functools.partial(_tuned, "biqme-tone"), searching, deep, is_slow=True),
        Step("training an MLP head", _trained, searching, ("lightning",), is_slow=True),
        *(
            Step(f"score a shard, {name}", functools.partial(_scored, name), needs=("click",), is_slow=True)
            for name in scores
        ),
        Step("loss in a CUDA graph", _captured),
        Step("compiled loss", functools.partial(_compiled, compiler), is_slow=True),
    ]


def _with_gradient(function: Callable[[Tensor], Tensor], images: Tensor) -> list[Tensor]:
    given = images.detach().requires_grad_()
    values = function(given)
    gradients = torch.autograd.grad(values.sum(), given) if values.requires_grad else ()
    return [values.detach(), *gradients]


def _dull(images: Tensor) -> Tensor:
    return 0.6 * images**1.4


def _metric(name: str, images: Tensor) -> Job:
    metric = build_metric(name, keep_bars=True)
    others = [] if metric.needs == "nothing" else [images]
    edited = 0.9 * _dull(images) + 0.1 * images.roll(3, 3)  # No tone curve explains it, so no metric gives 0.
    return functools.partial(_with_gradient, lambda x: metric(x, *others), edited)


def _loss(build: Callable[[], Any], images: Tensor) -> Job:
    loss, source = build(), images / 4
    return functools.partial(_with_gradient, lambda x: loss(x, source), _dull(images))


def _filter(build: Callable[[], Any], images: Tensor) -> Job:
    return functools.partial(_with_gradient, build().to(images.device), _dull(images))


def _tuned(score: str, images: Tensor) -> Job:
    return lambda: [tune(layers.Levels().to(images.device), images / 4, score, steps=3).images]


@contextlib.contextmanager
def _photos_on_disk(images: Tensor) -> Iterator[list[Path]]:
    """Write photos of several sizes, each darker than the last, to a temporary folder."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"{number:02}.jpg") for number in range(_FILES)]
        for number, path in enumerate(paths):
            photo = rescale(images[number % len(images)][None].cpu(), 1 + number % 5 / 4)[0]
            write_image(path, photo[..., 7 * (number % 3) :] * (1 - number / (2 * _FILES)))
        yield paths


def _trained(images: Tensor) -> Job:
    import lightning

    from enhtorch.training.data import RatedImages
    from enhtorch.training.modules import MLPRegression

    def job() -> list[Tensor]:
        with _photos_on_disk(images) as paths, contextlib.redirect_stdout(io.StringIO()):
            table, weights, cache = (
                str(paths[0].with_name(name)) for name in ("a.csv", "a.safetensors", "a")
            )
            Path(table).write_text("image,mos\n" + "".join(f"{p.name},{-i}\n" for i, p in enumerate(paths)))
            torch.manual_seed(0)
            lightning.Trainer(
                accelerator=images.device.type,
                devices=1 if images.is_cpu else [images.device.index],
                max_epochs=3,
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
            ).fit(
                MLPRegression(weights, init="biqme-mlp", learning_rate=1e-3, jitter=0),
                datamodule=RatedImages(table, cache=cache, batch_size=8),
            )
            return [BIQME(weights)(_dull(images))]

    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    return job


def _scored(metric: str, images: Tensor) -> Job:
    def job() -> list[Tensor]:
        with _photos_on_disk(images) as paths:
            with tarfile.open(shard := paths[0].with_suffix(".tar"), "w") as archive:
                for path in paths:
                    archive.add(path, path.name)
            call = ["score", str(shard), "--metric", metric, "--device", str(images.device), "--workers", "2"]
            done = subprocess.run(
                [sys.executable, "-m", "enhtorch", *call],
                capture_output=True,
                text=True,
                env=os.environ | {"ENHTORCH_BACKEND": current_backend()},
            )
        if done.returncode or "plain torch" in done.stderr:
            raise RuntimeError(f"enhtorch score ended with {done.returncode}, and said: {done.stderr}")
        return [torch.tensor([float(row["score"]) for row in csv.DictReader(io.StringIO(done.stdout))])]

    return job


def _captured(images: Tensor) -> Job:
    """Run a loss in a CUDA graph. In plain torch and on the CPU, the same call is made with no graph."""
    loss, output, source = GuardedLoss("biqme"), images.flip(3), images / 4
    job: Job = functools.partial(_with_gradient, lambda x: loss(x, source), output)
    if images.is_cuda and current_backend() != "torch":
        job = _as_graph(job)
    output.copy_(_dull(images))  # After the capture, so that only a true replay gives the right result.
    return job


def _as_graph(job: Job) -> Job:
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        for _ in range(_WARM_UPS):
            job()
    torch.cuda.current_stream().wait_stream(stream)
    with torch.cuda.graph(graph):
        results = job()

    def replay(inputs: Job = job) -> list[Tensor]:
        """Replay the graph. It reads the job's tensors by their addresses, so this keeps them alive."""
        graph.replay()
        return results

    return replay


def _compiled(compiler: str, images: Tensor) -> Job:
    """Run a compiled loss. In plain torch, which it is compared with, it is not compiled."""
    loss: Any = GuardedLoss("biqme")
    target = loss.repair(images / 4)
    if current_backend() != "torch":
        loss = torch.compile(loss, fullgraph=True, dynamic=False, backend=compiler)
    return functools.partial(_with_gradient, lambda x: loss(x, target=target), _dull(images))
