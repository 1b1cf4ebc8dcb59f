"""Choose the constants that no paper prints, on the split=tune rows of rating tables.

    python scripts/fit_constants.py {cpcqi,riqmc,rciqm,li2016,plus} TABLE...

Each choice maximises the SRCC, averaged over the tables by their size. The result is printed, to be
copied into the metric's file.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.stats import rankdata
from torch import Tensor

import enhtorch
from enhtorch.evaluation import leave_one_scene_out
from enhtorch.evaluation.statistics import srcc
from enhtorch.features import NonStructural, PhaseCongruencyEntropy, feature_set
from enhtorch.heads import Weights
from enhtorch.heads.plus import MERITS
from enhtorch.io.images.photo import Array
from enhtorch.io.tables.ratings import Ratings, read_ratings
from enhtorch.metrics import riqmc
from enhtorch.metrics.rciqm import metric as rciqm
from enhtorch.metrics.rciqm.prediction import autoregressive, bilateral
from enhtorch.ops.histogram import histogram
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import block_means

Candidates = Iterator[tuple[dict[str, Any], Array]]


def measured(tables: list[Ratings], measure: Callable[[Tensor], Tensor], column: str = "image") -> Array:
    paths = [path for table in tables for path in table.files(column)]
    values = {path: measure(enhtorch.read_image(path)[None])[0].numpy() for path in set(paths)}
    return np.array([values[path] for path in paths])


def per_table(tables: list[Ratings], values: Array) -> Iterator[tuple[Ratings, Array]]:
    return zip(tables, np.split(values, np.cumsum([len(table) for table in tables])))


def mean_srcc(tables: list[Ratings], scores: Array) -> float:
    return sum(len(table) * srcc(part, table.mos) for table, part in per_table(tables, scores)) / len(scores)


def cpcqi_candidates(tables: list[Ratings]) -> Candidates:
    pairs = [pair for table in tables for pair in zip(table.files(), table.files("reference"))]
    images = [[enhtorch.read_image(path, dtype=torch.uint8)[None] for path in pair] for pair in pairs]
    for phi in (0.3, 1.0, 2.0):
        yield {"phi": phi}, np.array([float(enhtorch.CPCQI(phi=phi)(*pair)) for pair in images])


def riqmc_candidates(tables: list[Ratings]) -> Candidates:
    """Ridge regression of the ratings' ranks, with the signs that the paper argues for: for brightness and
    gloss, and against a peaky histogram. Each candidate is judged on scenes that its fit did not see."""
    signs = np.array([1, 1, -1, 1, -1])
    entropy = PhaseCongruencyEntropy()
    similarity = measured(tables, entropy) - measured(tables, entropy, "reference")
    kernels = list(itertools.product((100.0, 110.0, 120.0, 130.0, 140.0), (40.0, 60.0, 80.0)))
    comforts = measured(
        tables, lambda x: torch.stack([riqmc.comfort(Pixels(x).grey, *k) for k in kernels], 1)
    )
    ranks = np.concatenate([rankdata(table.mos) / len(table) for table in tables])
    scenes = np.concatenate([table.scenes for table in tables])
    for (i, kernel), ridge in itertools.product(enumerate(kernels), (0.1, 0.3, 1.0, 3.0, 10.0)):
        terms = np.hstack([similarity, comforts[:, i]]).astype(float)
        centred = np.vstack([part - part.mean(0) for _, part in per_table(tables, terms)])
        penalty = np.diag(np.sqrt(ridge) * centred.std(0) * [0, 1, 1, 1, 1])
        held_out = np.empty(len(ranks))
        for scene in [*np.unique(scenes), None]:
            x, y = centred[scenes != scene], ranks[scenes != scene] - 0.5
            design = np.vstack([x * signs / np.sqrt(len(x)), penalty])
            weights = signs * nnls(design, np.r_[y / np.sqrt(len(x)), np.zeros(5)])[0]
            held_out[scenes == scene] = terms[scenes == scene] @ weights / weights[0]
        rounded = [float(f"{weight:.3g}") for weight in weights[1:] / weights[0]]
        yield {"mean": kernel[0], "width": kernel[1], "ridge": ridge, "weights": rounded}, held_out


def rciqm_candidates(tables: list[Ratings]) -> Candidates:
    predictors = list(itertools.product((1.0, 3.0), (10.0, 30.0), (0.25, 0.5, 0.75)))

    def energies(image: Tensor) -> Tensor:
        grey = block_means(Pixels(image).grey, 2)
        fitted = autoregressive(grey)
        predictions = (
            share * fitted + (1 - share) * bilateral(grey, *widths) for *widths, share in predictors
        )
        return torch.stack([rciqm.free_energy(grey, prediction) for prediction in predictions], 1)

    bottom_up = measured(tables, energies, "reference") - measured(tables, energies)
    changed, original = (
        torch.from_numpy(measured(tables, lambda x: histogram(Pixels(x).grey), c))
        for c in ("image", "reference")
    )
    near, far = (
        rciqm.jensen_shannon(changed, other).numpy() for other in (original, rciqm.equalised(original))
    )
    for (i, predictor), s, t in itertools.product(
        enumerate(predictors), (0.0, 0.25, 0.5, 1.0), (0.25, 0.5, 1.0, 2.0)
    ):
        settings = dict(zip(("spatial_width", "range_width", "gamma"), predictor), s=s, t=t)
        yield settings, -(bottom_up[:, i] + t * (near + s * far))


def li2016_candidates(tables: list[Ratings]) -> Candidates:
    """The five non-structural features under an SVR, on scenes that it did not see."""
    tolerances, sizes = (10.0, 20.0, 40.0), (4, 8, 16)
    families = [NonStructural(*pair) for pair in zip(tolerances, sizes)]
    values = measured(tables, lambda x: torch.stack([family(x) for family in families], 1))
    for hue, block in itertools.product(range(3), repeat=2):
        features = np.hstack([values[:, hue, :1], values[:, block, 1:]])
        parts = [
            leave_one_scene_out(part, table.mos, table.scenes) for table, part in per_table(tables, features)
        ]
        yield {"hue_tolerance": tolerances[hue], "block": sizes[block]}, np.concatenate(parts)


def plus_mix(tables: list[Ratings], importance: list[float]) -> dict[str, float]:
    """The mix of BIQMEPlus's merits that orders the most pairs as people do. The shipped head is the start.

    Where a table has scenes, pairs within a scene count as much as all pairs.
    """
    head = Weights.load("biqme-plus").head.requires_grad_(False)
    features = [torch.from_numpy(measured([table], feature_set("biqme-plus"))) for table in tables]
    parts = [(head.merits(rows), head.detect(rows).sigmoid()) for rows in features]
    # The scale is held where it is: on the best and the worst tenth of all images.
    merits = torch.cat([part[0] for part in parts])
    order = (merits @ head.mix[:-1]).argsort()
    low, high = merits[order[: len(order) // 10]].mean(0), merits[order[-len(order) // 10 :]].mean(0)
    pairs = []
    for table in tables:
        mos = torch.from_numpy(table.mos / table.mos.std()).float()
        better = (mos[:, None] - mos).clamp(0, 1)
        within = better * torch.from_numpy(table.scenes[:, None] == table.scenes)
        pairs.append(better / better.sum() + within / within.sum().clamp_min(1))
    logits = torch.zeros(len(MERITS), requires_grad=True)
    optimiser = torch.optim.LBFGS([logits], max_iter=60, line_search_fn="strong_wolfe")

    def disorder() -> Tensor:
        optimiser.zero_grad()
        mix = logits.exp() * ((high - low) @ head.mix[:-1]) / ((high - low) @ logits.exp())
        mix = torch.cat([mix, (head.mix[-1] + high @ (head.mix[:-1] - mix))[None]])
        total = torch.zeros(())
        for part, counts, weight in zip(parts, pairs, importance, strict=True):
            scores = head.combine(*part, mix)
            scores = scores / (scores - scores.median()).abs().mean()
            total = (
                total + weight * (counts * (6 * (scores - scores[:, None])).sigmoid()).sum() / counts.sum()
            )
        total.backward()
        return total

    optimiser.step(disorder)
    return {name: round(share, 2) for name, share in zip(MERITS, logits.softmax(0).tolist())}


def main() -> None:
    searches = {"cpcqi": cpcqi_candidates, "riqmc": riqmc_candidates, "rciqm": rciqm_candidates}
    searches["li2016"] = li2016_candidates
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("metric", choices=[*searches, "plus"])
    parser.add_argument("--importance", type=float, nargs="+", help="for plus: the weight of each table")
    parser.add_argument("tables", nargs="+")
    arguments = parser.parse_args()
    tables = [read_ratings(path, "tune") for path in arguments.tables]
    if arguments.metric == "plus":
        print(plus_mix(tables, arguments.importance or [1.0] * len(tables)))
        return
    results = [
        (mean_srcc(tables, scores), settings) for settings, scores in searches[arguments.metric](tables)
    ]
    for value, settings in sorted(results, key=lambda result: -result[0])[:8]:
        print(f"{value:.4f}  {settings}")


if __name__ == "__main__":
    main()
