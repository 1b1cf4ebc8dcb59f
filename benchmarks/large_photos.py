"""A camera's JPEG on one thread: decoders, the time of a score beside its floor, and the peak of memory.

    python benchmarks/large_photos.py [--beside CHECKOUT]

The floor is Pillow's decoding plus the score of a small photo. With --beside, the memory of another checkout
is measured too.
"""

import argparse
import functools
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import imagecodecs
import numpy as np
import torch
import torchvision
from common import print_table
from PIL import Image

import enhtorch
from enhtorch.benchmark import describe, fastest, samples
from enhtorch.jobs.reports.sheets import picture_of
from enhtorch.ops.rounding import to_bytes

# It prints the peak in MB after a small photo, which loads all that is needed, and after a large one.
_PEAK = """
import re, sys, enhtorch
from PIL import Image
small, large, job = sys.argv[1:]
def run(path):
    if job == "decoding":
        return Image.open(path).load()
    if job == "artefacts":
        return enhtorch.score_images([path], job, references=[path])
    enhtorch.score_images([path], job)
for path in (small, large):
    run(path)
    print(int(re.search(r"VmHWM:.*?([0-9]+)", open("/proc/self/status").read())[1]) // 1000)
"""


def camera_jpeg(height: int, width: int) -> bytes:
    """Sixteen sample photos side by side, with a little grain."""
    whole = torch.cat([torch.cat(list(row), 2) for row in samples(16, height // 4, width // 4).split(4)], 1)
    picture_of(whole + 2 / 255 * torch.randn_like(whole)).save(file := io.BytesIO(), "JPEG", quality=92)
    return file.getvalue()


def decoded(content: bytes, divisor: int = 1) -> Image.Image:
    picture = Image.open(io.BytesIO(content))
    picture.draft("RGB", (picture.width // divisor, picture.height // divisor))
    picture.load()
    return picture


def times() -> None:
    content, small = camera_jpeg(3024, 4032), to_bytes(samples(1, 320, 432))
    as_tensor = torch.frombuffer(bytearray(content), dtype=torch.uint8)
    decoders = {
        "Pillow": lambda: decoded(content),
        "Pillow, to an array": lambda: np.asarray(decoded(content)),
        "torchvision": lambda: torchvision.io.decode_jpeg(as_tensor),
        "imagecodecs": lambda: imagecodecs.jpeg8_decode(content),
    }
    print_table(["12 megapixels", "ms"], ([name, 1e3 * t] for name, t in fastest(decoders).items()), 0)
    rows = []
    for metric in (enhtorch.BIQMEPlus(), enhtorch.BIQMEDeep()):
        score = functools.partial(enhtorch.score_images, metric=metric, device="cpu")
        jobs = {
            "floor": lambda metric=metric: (decoded(content), metric(small)),
            "score_images": lambda score=score: score([content]),
            "decoded at a quarter": lambda score=score: score([decoded(content, 4)]),
        }
        found = fastest(jobs, 5)
        change = float((jobs["decoded at a quarter"]() - jobs["score_images"]()).abs())
        rows.append([type(metric).__name__, *(f"{1e3 * t:.0f}" for t in found.values()), change])
    print_table(["ms", *jobs, "its change of the score"], rows, 4)


def peaks(beside: str | None) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "small.jpg"), Path(folder, "large.jpg")
        for path, size in zip(paths, ((768, 1024), (4000, 6000))):
            path.write_bytes(camera_jpeg(*size))
        trials = [(job, None) for job in ("decoding", "biqme-plus", "biqme-deep", "artefacts")]
        for job, checkout in trials + [(job, beside) for job in ("biqme-plus", "biqme-deep") if beside]:
            environment = os.environ | ({"PYTHONPATH": checkout} if checkout else {})
            call = [sys.executable, "-c", _PEAK, *paths, job]
            before, after = map(int, subprocess.check_output(call, env=environment, cwd=folder).split())
            rows.append([f"{job}, in {checkout}" if checkout else job, after, after - before])
    print_table(["24 megapixels", "peak MB", "more than for a small photo"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--beside", type=os.path.abspath)
    options = parser.parse_args()
    torch.set_num_threads(1)
    print(describe(torch.device("cpu")))
    peaks(options.beside)
    times()


if __name__ == "__main__":
    main()
