"""Several methods on the same scenes: means, wins and paired tests."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import stats

from enhtorch.io.images.photo import Array

Standing = dict[str, Any]
SIGNIFICANT = 0.05  # This is the usual level of significance. It applies after Holm's correction.
LEGEND = (
    "Intervals are Student's, at 95 %, cut to the metric's range. A win is a scene on which one method "
    "alone is best. p is that of Wilcoxon's two-sided signed-rank test against the method with the best "
    "mean, with Holm's correction."
)


def standings(
    scores: Mapping[str, Array],
    higher_is_better: bool,
    bounds: tuple[float, float] = (-np.inf, np.inf),
    baselines: Collection[str] = (),
) -> dict[str, Standing]:
    """Rank methods by their scores of the same scenes. What one scene cannot give is None.

    A baseline is tested like a method, but it wins no scene and is never the best.
    """
    table = np.array(list(scores.values()), float)
    merits = table if higher_is_better else -table
    competes = np.array([method not in baselines for method in scores])
    competing = np.where(competes[:, None], merits, -np.inf)
    is_top = (competing == competing.max(0)) & competes[:, None]
    wins = (is_top & (is_top.sum(0) == 1)).sum(1)
    best = int(competing.mean(1).argmax())
    is_tested = competes.any() and table.shape[1] > 1
    others = [i for i in range(len(table)) if i != best and is_tested]
    p_values = _holm({i: _paired_test(table[i], table[best]) for i in others})
    return {
        method: {
            "mean": float(table[i].mean()),
            "interval": _interval(table[i], bounds),
            "wins": int(wins[i]),
            "scenes": table.shape[1],
            "best": i == best and bool(competes[i]),
            "p": p_values.get(i),
            # The test is two-sided, and the best mean may owe its place to a few scenes.
            "significantly_worse": p_values.get(i, 1) < SIGNIFICANT and _ranks_below(merits[i], merits[best]),
            "baseline": not competes[i],
            "higher_is_better": higher_is_better,
        }
        for i, method in enumerate(scores)
    }


def _ranks_below(merits: Array, best: Array) -> bool:
    differences = (merits - best)[merits != best]
    return bool((np.sign(differences) * stats.rankdata(abs(differences))).sum() < 0)


def _interval(values: Array, bounds: tuple[float, float]) -> list[float] | None:
    if len(values) < 2:
        return None
    reach = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return np.clip(values.mean() + np.array([-reach, reach]), *bounds).tolist()


def _paired_test(scores: Array, best: Array) -> float:
    differences = (scores - best)[scores != best]
    return float(stats.wilcoxon(differences).pvalue) if len(differences) > 1 else 1.0


def _holm(p_values: dict[int, float]) -> dict[int, float]:
    order = sorted(p_values, key=p_values.__getitem__)
    raised = [min(1.0, (len(order) - rank) * p_values[i]) for rank, i in enumerate(order)]
    return dict(zip(order, np.maximum.accumulate(raised).tolist()))
