"""Enhancers against the truth, as PSNR / SSIM, and then the blind scores of their results.

    python benchmarks/enhancers.py [PHOTOS] [--pairs FOLDER]... [--scene NAME=FOLDER]... [--rated TABLE]
        [--exposure FOLDER] [--model FILE] [--method NAME]... [--no-judges]

The good PHOTOS are darkened, washed out and left untouched. Each FOLDER has `input` and `truth`.
--exposure is as --pairs, at a short side of 256, and grouped by names such as scene_-1.5.png. --model adds a
row for a network of your own. --scene is as --pairs, with a row for that scene.
--rated takes the test rows of a set of everyday photos.
"""

import argparse
import math
from collections.abc import Callable

import numpy as np
import torch
from common import JUDGES, exposure_groups, fidelity, judged, pairs_in, photos_in, print_table
from skimage import exposure
from torch import Tensor

import enhtorch
from enhtorch.io.tables.ratings import read_ratings
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.enhancer.pools import traits_of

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


def auto_levels(image: Tensor) -> Tensor:
    """Each channel is stretched between its 0.5 and 99.5 % points."""
    low, high = image[0].flatten(1).quantile(torch.tensor([0.005, 0.995]), dim=1)[..., None, None]
    return ((image - low) / (high - low).clamp_min(0.05)).clamp(0, 1)


METHODS = {
    "input": lambda x: x,
    "AutoEnhance": enhtorch.AutoEnhance(),
    "AutoEnhance, biqme-tone": enhtorch.AutoEnhance(score="biqme-tone"),
    "BOIEM": enhtorch.BOIEM(),
    "BOIEM, paper": enhtorch.BOIEM("paper", None),
    "ROHIM": enhtorch.ROHIM(),
    "equalisation": on_value(exposure.equalize_hist),
    "CLAHE": on_value(exposure.equalize_adapthist),
    "gamma": gamma,
    "auto levels": auto_levels,
}
_MUCH = 20 / 255  # A mean change that one sees without the original beside it.
_SHADE = 0.2  # A pixel below this level is in shade.


def everyday(table: str) -> None:
    """CLIVE's darkest and dullest tenth, its liked photos and its backlit ones, before and after."""
    ratings, enhance = read_ratings(table, "test"), METHODS["AutoEnhance"]
    photos = [enhtorch.read_image(file)[None] for file in ratings.files()]
    chosen = {
        i
        for key in (torch.mean, torch.std)
        for i in np.argsort([key(x) for x in photos])[: len(photos) // 10]
    }
    rows = [
        [name, *np.mean([judged(METHODS[name](photos[i])) for i in chosen], 0).tolist()]
        for name in ("input", "AutoEnhance", "gamma", "auto levels")
    ]
    print_table([f"the {len(chosen)} darkest and dullest", *JUDGES], rows)
    pairs = list(zip(photos, ratings.mos))
    liked = [x for x, mos in pairs if mos > 70]
    lit = [x for x, mos in pairs if mos > 45 and x.mean() < 0.25 and (x.amax(1) > 0.9).float().mean() > 0.004]
    for name, group in (("well-rated photos", liked), ("lit night scenes", lit)):
        small = (rescale(x, 256 / min(x.shape[2:])).clamp(0, 1) for x in group)
        changed = sum((enhance(x) - x).abs().mean() > _MUCH for x in small)
        print(f"changed much: {changed} of {len(group)} {name}")
    backlit = [(x, x.amax(1, keepdim=True) < _SHADE) for x in photos if traits_of(x[0]).is_backlit]
    lifts = [float((enhance(x) * shade).sum() / (x * shade).sum()) for x, shade in backlit]
    print(f"the shade of {len(lifts)} backlit photos is multiplied by, in quartiles: ", end="")
    print(np.quantile(lifts, [0.25, 0.5, 0.75]).round(2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", nargs="?")
    parser.add_argument("--pairs", action="append", default=[])
    parser.add_argument("--scene", action="append", default=[])
    parser.add_argument("--rated")
    parser.add_argument("--exposure")
    parser.add_argument("--model")
    parser.add_argument("--method", action="append", choices=list(METHODS))
    parser.add_argument("--no-judges", action="store_true", help="leave out the blind scores, which are slow")
    options = parser.parse_args()
    methods = {name: METHODS[name] for name in options.method or METHODS}
    methods |= {options.model: enhtorch.AutoEnhance(model=options.model)} if options.model else {}
    photos, scenes = photos_in(options.photos), dict(given.split("=")[::-1] for given in options.scene)
    sets = {folder: pairs_in(folder) for folder in [*options.pairs, *scenes]}
    sets |= exposure_groups(options.exposure) if options.exposure else {}
    if options.photos or not sets:
        sets |= {name: [(to_bytes(spoil(x)) / 255, x) for x in photos] for name, spoil in CONDITIONS.items()}
    for title, pairs in sets.items():
        named = {"AutoEnhance, named": enhtorch.AutoEnhance(scene=scenes[title])} if title in scenes else {}
        rows = []
        for name, method in (methods | named).items():
            results = [(method(x), truth) for x, truth in pairs]
            rows.append([name, *np.mean([fidelity(*pair) for pair in results], 0).tolist()])
            # The blind scores are for real pairs alone, as BIQMEDeep has learnt from the Kodak photos.
            is_judged = title not in CONDITIONS and not options.no_judges
            rows[-1] += np.mean([judged(x) for x, _ in results], 0).tolist() if is_judged else []
        print_table([title, "PSNR", "SSIM", *JUDGES][: len(rows[0])], rows)
    if options.rated:
        everyday(options.rated)


if __name__ == "__main__":
    main()
