"""The time to choose a pair, and how fast simulated observers find the true order.

python benchmarks/study.py [PLOT]
"""

import sys
import time

import numpy as np
from common import print_table
from scipy.stats import spearmanr

from enhtorch.jobs.reports.figures import figure
from enhtorch.study import Glicko

IMAGES = 200  # The size of the simulated study.
REPEATS = 3  # Each figure is a mean over this many studies.
JUDGEMENTS = range(2, 51, 2)  # The numbers of judgements an image at which it is measured.
NOISES = (0.25, 0.5, 1.0)  # Of an observer's impression of one image. True quality has a deviation of 1.


def simulate(noise: float, chooses: bool, seed: int) -> list[float]:
    random, glicko = np.random.default_rng(seed), Glicko(IMAGES, seed=seed)
    quality, curve, pair = random.normal(size=IMAGES), [], (0, 1)
    for judgements in JUDGEMENTS:
        while glicko.votes.mean() < judgements:
            pair = glicko.next_pair(avoid=[pair]) if chooses else random.choice(IMAGES, 2, replace=False)
            glicko.vote(*sorted(pair, key=lambda image: -random.normal(quality[image], noise)))
        curve.append(spearmanr(glicko.ratings, quality)[0])
    return curve


def time_a_choice(images: int = 3000) -> None:
    random, glicko, times = np.random.default_rng(0), Glicko(images, seed=0), []
    for _ in range(5 * images):
        glicko.vote(*random.choice(images, 2, replace=False))
    pair = glicko.next_pair()
    for _ in range(200):
        start = time.perf_counter()
        glicko.vote(*pair)
        pair = glicko.next_pair(avoid=[pair])
        times.append(1e3 * (time.perf_counter() - start))
    print(
        f"a vote and the next pair among {images}: median {np.median(times):.1f} ms, most {max(times):.1f} ms"
    )


def main() -> None:
    time_a_choice()
    curves = {
        (noise, chooses): np.mean([simulate(noise, chooses, seed) for seed in range(REPEATS)], 0)
        for noise in NOISES
        for chooses in (True, False)
    }
    at_36 = JUDGEMENTS.index(36)
    rows = ([f"noise {noise}", *(float(curves[noise, c][at_36]) for c in (True, False))] for noise in NOISES)
    print_table(["SRCC at 36 simulated judgements an image", "chosen pairs", "random pairs"], rows, 3)
    for path in sys.argv[1:]:
        with figure(path, 7, 4) as drawing:
            axes = drawing.subplots()
            for (noise, chooses), curve in curves.items():
                label = f"{'chosen' if chooses else 'random'} pairs, noise {noise}"
                axes.plot(
                    JUDGEMENTS, curve, "-" if chooses else "--", color=f"C{NOISES.index(noise)}", label=label
                )
            axes.axvline(36, color="0.8", zorder=0)
            axes.set(xlabel="simulated judgements an image", ylabel="SRCC to the true order", ylim=(0.7, 1))
            axes.legend(loc="lower right")


if __name__ == "__main__":
    main()
