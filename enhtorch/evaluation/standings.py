"""Several methods on the same scenes: means, wins and paired tests."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from enhtorch.io.images.photo import Array

Standing = dict[str, Any]
LEGEND = (
    "Intervals are Student's, at 95 %, cut to the metric's range. A win is a scene on which one method "
    "alone is best. p is that of Wilcoxon's signed-rank test against the method with the best mean, with "
    "Holm's correction."
)


def standings(
    scores: Mapping[str, Array], higher_is_better: bool, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> dict[str, Standing]:
    """From each method's scores of the same scenes. What one scene cannot give is None."""
    table = np.array(list(scores.values()), float)
    merits = table if higher_is_better else -table
    is_top = merits == merits.max(0)
    wins, best = (is_top & (is_top.sum(0) == 1)).sum(1), int(merits.mean(1).argmax())
    p_values = _holm({i: _paired_test(table[i], table[best]) for i in range(len(table)) if i != best})
    return {
        method: {
            "mean": float(table[i].mean()),
            "interval": _interval(table[i], bounds),
            "wins": int(wins[i]),
            "scenes": table.shape[1],
            "best": i == best,
            "p": p_values.get(i) if table.shape[1] > 1 else None,
            "higher_is_better": higher_is_better,
        }
        for i, method in enumerate(scores)
    }


def _interval(values: Array, bounds: tuple[float, float]) -> list[float] | None:
    if len(values) < 2:
        return None
    reach = stats.t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / np.sqrt(len(values))
    return np.clip(values.mean() + np.array([-reach, reach]), *bounds).tolist()


def _paired_test(own: Array, best: Array) -> float:
    differences = (own - best)[own != best]
    return float(stats.wilcoxon(differences).pvalue) if len(differences) > 1 else 1.0


def _holm(p_values: dict[int, float]) -> dict[int, float]:
    order = sorted(p_values, key=p_values.__getitem__)
    raised = [min(1.0, (len(order) - rank) * p_values[i]) for rank, i in enumerate(order)]
    return dict(zip(order, np.maximum.accumulate(raised).tolist()))
