"""Enhancers on darkened, washed-out and untouched photos, judged against the originals.

    python benchmarks/enhancers.py [PHOTOS] [--sheet FILE]

The sheet shows sample photos, which may be redistributed.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
import torch
from common import fastest, photos_in, print_hardware, print_table, samples
from skimage import exposure
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from torch import Tensor

import enhtorch
from enhtorch.ops.rounding import to_bytes
from enhtorch.plots.sheets import tile, write_sheet

CONDITIONS = {
    "darkened": lambda x: 0.6 * x**2,
    "washed out": lambda x: 0.35 + 0.5 * x,
    "untouched": lambda x: x,
}


def on_value(enhance: Callable[[np.ndarray], np.ndarray]) -> Callable[[Tensor], Tensor]:
    """scikit-image's methods, on V = max(R, G, B) as ours are."""

    def apply(image: Tensor) -> Tensor:
        value = image[0].amax(0)
        return (image * torch.from_numpy(enhance(value.numpy())).float() / value.clamp_min(1e-6)).clamp(0, 1)

    return apply


METHODS = {
    "input": lambda x: x,
    "BOIEM, gradient": enhtorch.BOIEM(),
    "BOIEM, paper": enhtorch.BOIEM("paper"),
    "BOIEM, paper, no slope limit": enhtorch.BOIEM("paper", None),
    "ROHIM, gradient": enhtorch.ROHIM(),
    "ROHIM, simplex": enhtorch.ROHIM("paper"),
    "AGCWD": enhtorch.functional.agcwd,
    "equalisation": on_value(exposure.equalize_hist),
    "CLAHE": on_value(exposure.equalize_adapthist),
}


def judged(method: Callable[[Tensor], Tensor], given: Tensor, original: Tensor) -> list[float]:
    """PSNR, held to 60 dB for an unchanged image; SSIM; BIQME; and seconds."""
    start = time.perf_counter()
    result = to_bytes(method(to_bytes(given) / 255))
    seconds, pair = time.perf_counter() - start, (to_bytes(original)[0].numpy(), result[0].numpy())
    psnr = 60 if np.array_equal(*pair) else min(60, peak_signal_noise_ratio(*pair))
    return [psnr, structural_similarity(*pair, channel_axis=0), float(enhtorch.BIQME()(result)), seconds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", nargs="?")
    parser.add_argument("--sheet")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print_hardware(torch.device("cpu"))
    if options.sheet:
        shown = [name for name in METHODS if name not in ("BOIEM, paper", "ROHIM, simplex", "AGCWD")]
        inputs = [
            (label, change(photo))
            for (label, change), photo in zip(CONDITIONS.items(), photos_in(None)[2::-1])
        ]
        tiles = [
            [tile(METHODS[name](x)[0], name.replace("input", label)) for label, x in inputs] for name in shown
        ]
        write_sheet(options.sheet, list(zip(*tiles)))

    tuner, small, large = enhtorch.BOIEM(), samples(1, 548, 730) / 2, samples(1, 3000, 4000) / 2
    times = fastest({"0.4 megapixels": lambda: tuner(small), "12 megapixels": lambda: tuner(large)}, rounds=2)
    print_table(["BOIEM, gradient", "seconds"], times.items())
    photos = photos_in(options.photos)
    for condition, change in CONDITIONS.items():
        rows = (
            [name, *np.mean([judged(method, change(photo), photo) for photo in photos], 0).tolist()]
            for name, method in METHODS.items()
        )
        print_table([f"{condition}, mean of {len(photos)}", "PSNR", "SSIM", "BIQME", "seconds"], rows, 3)


if __name__ == "__main__":
    main()
