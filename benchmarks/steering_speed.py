"""Times on one thread: AutoEnhance beside rivals, a step of each loss, Artefacts, and half precision.

    python benchmarks/steering_speed.py [--only losses] [--rated TABLE]

CLAHE needs the `bench` extra. Zero-DCE and LPIPS-VGG have random weights, which changes no time.
With --rated, it also gives BIQMEDeep's SRCC on that table's test rows, at each precision.
"""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import torch
import torchvision
from common import print_table
from torch import Tensor
from torch.nn import functional as F
from traffic import backward, counted
from zero_dce import ZeroDCE

import enhtorch
from enhtorch.benchmark import describe, fastest, loss_gradient, samples
from enhtorch.evaluation.statistics import srcc
from enhtorch.io.tables.ratings import read_ratings
from enhtorch.ops.rounding import to_bytes

_VGG_TAPS = (3, 8, 15, 22, 29)  # LPIPS compares the outputs of these layers of VGG-16.


class LPIPS(torch.nn.Module):
    """The work of LPIPS-VGG (Zhang et al., 2018): the squared distance of five layers' features."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = torchvision.models.vgg16().features[: _VGG_TAPS[-1] + 1].requires_grad_(False)

    def forward(self, output: Tensor, truth: Tensor) -> Tensor:
        total = output.new_zeros(())
        for number, layer in enumerate(self.layers):
            output, truth = layer(output), layer(truth)
            if number in _VGG_TAPS:
                total = total + (F.normalize(output) - F.normalize(truth)).square().mean()
        return total


def clahe(pixels: Any) -> Any:
    import cv2

    cv2.setNumThreads(1)
    lab = cv2.cvtColor(pixels, cv2.COLOR_RGB2LAB)
    lab[..., 0] = cv2.createCLAHE(2.0).apply(lab[..., 0])
    return cv2.cvtColor(lab, cv2.COLOR_LAB2RGB)


def report(title: str, jobs: dict[str, Callable[[], Any]], rounds: int) -> None:
    """The ratio is to the first job."""
    times = fastest(jobs, rounds)
    unit = next(iter(times.values()))
    print_table([title, "ms", "ratio"], ([name, 1e3 * time, time / unit] for name, time in times.items()))


def enhancers() -> None:
    photo, enhancer = samples(1, 512, 768), enhtorch.AutoEnhance()
    dull, noisy = 0.6 * photo**2, (photo / 8 + 0.01 * torch.randn_like(photo)).clamp(0, 1)
    jobs = {
        "a BIQME score": (enhtorch.BIQME(), dull),
        "AutoEnhance": (enhancer, dull),
        "  its choice of settings": (enhancer.choose_settings, dull),
        "  its rendering": (enhancer.apply_settings, dull, enhancer.choose_settings(dull)),
        "AutoEnhance, on a photo that it denoises": (enhancer, noisy),
        "AutoEnhance, climbing biqme-tone": (enhtorch.AutoEnhance(score="biqme-tone"), dull),
        "OpenCV's CLAHE, on 8-bit Lab": (clahe, to_bytes(dull)[0].permute(1, 2, 0).contiguous().numpy()),
        "a network of Zero-DCE's shape": (ZeroDCE().requires_grad_(False), dull),
    }
    report("one photo of 768x512", {name: functools.partial(*job) for name, job in jobs.items()}, 5)


def losses() -> None:
    images, ssim = samples(4, 256, 256), enhtorch.SSIM(validate=False)
    bare, tone = enhtorch.GuardedLoss(None), enhtorch.GuardedLoss()
    half = enhtorch.GuardedLoss(enhtorch.BIQMEDeep("biqme-tone", backbone_dtype=torch.bfloat16))
    kinds: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
        "SSIM": lambda output, truth: ssim(output, truth).mean(),
        "GuardedLoss, no score, target=": lambda output, target: bare(output, target=target),
        "GuardedLoss, no score, source": bare,
        "GuardedLoss, biqme-tone, target=": lambda output, target: tone(output, target=target),
        "GuardedLoss, biqme-tone, source": tone,
        "GuardedLoss, biqme-tone in bfloat16, source": half,
        "BIQMEDeepLoss": enhtorch.BIQMEDeepLoss(),
        "LPIPS-VGG": (lpips := LPIPS()),
    }
    jobs = {name: functools.partial(loss_gradient, loss, images, images / 2) for name, loss in kinds.items()}
    report("a step on 4 of 256x256", jobs, 5)
    lpips.to("meta")
    rows = (
        [name, *counted(functools.partial(backward, loss), (16, 3, 256, 256), False)]
        for name, loss in kinds.items()
    )
    print_table(["counted, on 16 of 256x256", "launches", "bytes", "peak"], rows)


def artefacts() -> None:
    photo, metric = samples(1, 512, 768), enhtorch.Artefacts()
    night = (photo / 8 + 0.01 * torch.randn_like(photo)).clamp(0, 1)
    jobs = {
        "SSIM": functools.partial(enhtorch.SSIM(), photo**0.7, photo),
        "Artefacts": functools.partial(metric, photo**0.7, photo),
        "Artefacts, on a source that it denoises": functools.partial(metric, photo, night),
    }
    report("one photo of 768x512", jobs, 9)


def precisions(table: str | None) -> None:
    metrics = {
        str(dtype): enhtorch.BIQMEDeep(backbone_dtype=dtype) for dtype in (torch.float32, torch.bfloat16)
    }
    images = samples(4, 512, 768)
    report(
        "BIQMEDeep on 4 of 768x512",
        {name: functools.partial(one, images) for name, one in metrics.items()},
        3,
    )
    if table:
        ratings = read_ratings(table, "test")
        scores = {name: enhtorch.score_images(ratings.files(), metric) for name, metric in metrics.items()}
        rows = (
            [name, srcc(values.numpy(), ratings.mos), float((values - scores["torch.float32"]).abs().max())]
            for name, values in scores.items()
        )
        print_table([f"{len(ratings)} rated photos", "SRCC", "largest change"], rows, 4)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--rated")
    parser.add_argument("--only", choices=["enhancers", "losses", "artefacts", "precisions"])
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(describe(torch.device("cpu")))
    for part in (enhancers, losses, artefacts, functools.partial(precisions, options.rated)):
        if options.only in (None, getattr(part, "func", part).__name__):
            part()


if __name__ == "__main__":
    main()
