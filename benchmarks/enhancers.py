"""Enhancers against the truth, as PSNR / SSIM, and then the mean BIQMEPlus of their results.

    python benchmarks/enhancers.py [PHOTOS] [--pairs FOLDER]...

The good PHOTOS are darkened, washed out and left untouched. Each FOLDER has `input` and `truth`.
"""

import argparse
import math
from collections.abc import Callable

import numpy as np
import torch
from common import fidelity, pairs_in, photos_in, print_table
from skimage import exposure
from torch import Tensor

import enhtorch
from enhtorch.ops.rounding import to_bytes

CONDITIONS = {
    "darkened": lambda x: 0.6 * x**2,
    "washed out": lambda x: 0.35 + 0.5 * x,
    "untouched": lambda x: x,
}


def on_value(enhance: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """scikit-image's methods, on V = max(R, G, B) as BOIEM is."""

    def apply(image: Tensor) -> Tensor:
        value = image[0].amax(0)
        return (image * torch.from_numpy(enhance(value.numpy())).float() / value.clamp_min(1e-6)).clamp(0, 1)

    return apply


def gamma(image: Tensor) -> Tensor:
    """The power that takes the mean level to 0.45."""
    return image ** (math.log(0.45) / image.mean().clamp(1e-3, 0.99).log())


METHODS = {
    "input": lambda x: x,
    "AutoEnhance": enhtorch.AutoEnhance(),
    "AutoEnhance, no ascent": enhtorch.AutoEnhance(steps=0),
    "BOIEM": enhtorch.BOIEM(),
    "BOIEM, paper": enhtorch.BOIEM("paper", None),
    "ROHIM": enhtorch.ROHIM(),
    "equalisation": on_value(exposure.equalize_hist),
    "CLAHE": on_value(exposure.equalize_adapthist),
    "gamma": gamma,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", nargs="?")
    parser.add_argument("--pairs", action="append", default=[])
    options = parser.parse_args()
    photos, metric = photos_in(options.photos), enhtorch.BIQMEPlus()
    sets = {folder: pairs_in(folder) for folder in options.pairs}
    sets |= {name: [(to_bytes(spoil(x)) / 255, x) for x in photos] for name, spoil in CONDITIONS.items()}

    def judged(result: Tensor, truth: Tensor) -> list[float]:
        return [*fidelity(result, truth), float(metric(result))]

    means = {
        name: [np.mean([judged(method(x), truth) for x, truth in pairs], 0) for pairs in sets.values()]
        for name, method in METHODS.items()
    }
    print_table(
        ["PSNR / SSIM", *sets], ([n, *(f"{m[0]:.1f} / {m[1]:.2f}" for m in row)] for n, row in means.items())
    )
    print_table(["BIQMEPlus", *sets], ([n, *(float(m[2]) for m in row)] for n, row in means.items()))


if __name__ == "__main__":
    main()
