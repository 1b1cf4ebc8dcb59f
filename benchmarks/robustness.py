"""How the shipped models answer damage and size, on photos that they were not trained on.

python benchmarks/robustness.py [PHOTOS]
"""

import sys

import numpy as np
import torch
from common import photos_in, print_table
from scipy.stats import spearmanr
from torch import Tensor

import enhtorch
from enhtorch.distortions.presets import ccid2014
from enhtorch.metrics.registry import build_metric
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.synthesis import DAMAGES

LEARNED = "biqme-deep", "biqme-plus", "biqme", "biqme-mlp", "li2016"
FACTORS = (0.25, 0.5, 1, 2, 4)


def damage(photos: list[Tensor]) -> None:
    random, metrics, rows = np.random.default_rng(0), [build_metric(name) for name in LEARNED], []

    def scores(images: list[Tensor]) -> np.ndarray:
        return np.array([[float(metric(image[None])) for metric in metrics] for image in images])

    clean = scores(photos)
    for kind, apply in DAMAGES.items():
        damaged = scores([apply(photo, 0.5, random) for photo in photos])
        rows.append([kind, *(damaged < (clean.min(0) if kind == "garbage" else clean)).mean(0).tolist()])
    rows += [["lowest photo", *clean.min(0).tolist()], ["highest photo", *clean.max(0).tolist()]]
    print_table(["share that medium damage lowers", *LEARNED], rows)


def size(photos: list[Tensor]) -> None:
    """Each photo's mean score over ten tone curves, and the order of those, against its own size."""
    metrics = enhtorch.BIQME(), enhtorch.BIQME(short_side=512), enhtorch.BIQMEPlus()
    scores = np.empty((len(FACTORS), len(metrics), len(photos), 10))
    for i, factor in enumerate(FACTORS):
        for k, photo in enumerate(photos):
            versions = ccid2014(to_bytes(rescale(photo[None], factor))[0], np.random.default_rng(0))
            images = [version.image[None] for number, version in enumerate(versions) if number % 5 == 0]
            scores[i, :, k] = [[float(metric(image)) for image in images] for metric in metrics]
    rows = []
    for factor, sized in zip(FACTORS, scores):
        rows.append([f"{np.mean([photo[0].numel() for photo in photos]) * factor**2 / 1e6:.2f}"])
        for resized, native in zip(sized, scores[FACTORS.index(1)]):
            rows[-1] += [
                float((resized - native).mean()),
                float(np.mean([spearmanr(*p)[0] for p in zip(resized, native)])),
            ]
    print_table(["megapixels", "BIQME", "SRCC", "at short side 512", "SRCC", "BIQMEPlus", "SRCC"], rows)


if __name__ == "__main__":
    torch.set_num_threads(1)
    originals = [to_bytes(photo)[0] for photo in photos_in(sys.argv[1] if sys.argv[1:] else None)]
    damage(originals)
    size(originals[::3])
