"""Statistics of how well scores agree with mean opinion scores."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from enhtorch.errors import InputError
from enhtorch.io.images.photo import Array

MIN_ROWS = 6  # A fit needs one more row than the logistic has parameters.
FIGURES = ("srcc", "krcc", "plcc", "rmse")
_STEEPEST = 20.0  # This slope is per standard deviation. A steeper logistic is a step, and fits noise.


def checked(scores: ArrayLike, mos: ArrayLike, name: str = "scores") -> tuple[Array, Array]:
    x, y = np.asarray(scores, float), np.asarray(mos, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(f"{name} and mos must be lists of one length, not of shapes {x.shape} and {y.shape}")
    if len(x) < MIN_ROWS:
        raise InputError(f"{len(x)} rows are too few: the five-parameter logistic needs at least {MIN_ROWS}")
    for label, values in ((name, x), ("mos", y)):
        if not np.isfinite(values).all():
            raise InputError(f"{label} is not finite at index {np.argmin(np.isfinite(values))}")
        if np.ptp(values) == 0:
            raise InputError(f"{label} is constant ({values[0]:g} in every row), so it has no correlation")
    return x, y


def fit_logistic(scores: ArrayLike, mos: ArrayLike) -> Callable[[Array], Array]:
    """Return the five-parameter logistic that best maps (rows,) scores to `mos`, as a function.

    Equation 16 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632). Three parameters are linear and are
    solved exactly. The other two are refined from the best points of a grid, so there is no start to get
    wrong, and the fit is never worse than a line.

    Examples:
        >>> enhtorch.evaluation.fit_logistic([1, 2, 3, 4, 5, 6], [2, 4, 6, 8, 10, 12])([2.5]).round(2)
        array([5.])
    """
    x, y = checked(scores, mos)
    z = (x - x.mean()) / x.std()

    def basis(z: Array, shape: Array) -> Array:
        return np.stack([np.tanh(np.exp(shape[0]) * (z - shape[1]) / 2), z, np.ones_like(z)], -1)

    def weights(shape: Array) -> Array:
        return np.linalg.lstsq(basis(z, shape), y, rcond=1e-9)[0]

    def residuals(shape: Array) -> Array:
        return (basis(z, shape) @ weights(shape) - y) / y.std()

    centres = np.quantile(z, np.linspace(0.05, 0.95, 9))
    grid = [np.array([np.log(slope), centre]) for slope in (0.5, 1.5, 4, 12) for centre in centres]
    bounds = (np.log(0.05), z.min() - 2), (np.log(_STEEPEST), z.max() + 2)
    starts = sorted(grid, key=lambda shape: np.square(residuals(shape)).sum())[:3]
    shape = min(
        (optimize.least_squares(residuals, s, bounds=bounds) for s in starts), key=lambda fit: fit.cost
    ).x
    linear = weights(shape)
    return lambda scores: basis((np.asarray(scores) - x.mean()) / x.std(), shape) @ linear


def _pearson(x: Array, y: Array) -> float:
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) and np.ptp(y) else np.nan


def srcc(scores: Array, mos: Array) -> float:
    """Return Spearman's rank correlation, or NaN if either array is constant."""
    return _pearson(stats.rankdata(scores), stats.rankdata(mos))


def figures(scores: Array, mos: Array, fitted: Array) -> dict[str, float]:
    """Return the four figures, given the scores after the logistic."""
    return {
        "srcc": srcc(scores, mos),
        "krcc": float(stats.kendalltau(scores, mos).statistic) if len(mos) > 1 else np.nan,
        "plcc": _pearson(fitted, mos),
        "rmse": float(np.sqrt(np.mean(np.square(fitted - mos)))),
    }


def agreement(scores: ArrayLike, mos: ArrayLike) -> dict[str, float]:
    """Return the signed SRCC and KRCC of two (rows,) arrays, and PLCC and RMSE after the logistic fit.

    Examples:
        >>> round(enhtorch.evaluation.agreement([1, 2, 3, 4, 5, 6], [1, 3, 2, 4, 5, 6])["srcc"], 3)
        0.943
    """
    x, y = checked(scores, mos)
    return figures(x, y, fit_logistic(x, y)(x))


def rows_by(labels: Array) -> dict[str, Array]:
    return {str(label): np.flatnonzero(labels == label) for label in np.unique(labels)}


def bootstrap(
    scores: Array, mos: Array, fitted: Array, scenes: Array, draws: int, seed: int
) -> dict[str, list[float]]:
    """Return 95 % intervals, by drawing whole scenes with replacement. The logistic is not fitted again."""
    groups, random = list(rows_by(scenes).values()), np.random.default_rng(seed)
    samples = []
    for _ in range(draws):
        rows = np.concatenate([groups[i] for i in random.integers(len(groups), size=len(groups))])
        samples.append(list(figures(scores[rows], mos[rows], fitted[rows]).values()))
    return dict(zip(FIGURES, np.nanpercentile(samples, [2.5, 97.5], axis=0).T.tolist()))


def partial_srocc(scores: ArrayLike, mos: ArrayLike, subset: ArrayLike) -> float:
    """Return the partial SRCC: how well the rows in `subset` (indices or a mask) are placed among all n rows.

    Equation 1 of Ponomarenko et al., 2021: `1 - 6 mean(gap²) / (n² - 1)`, over the subset's gaps in rank.
    With this denominator the whole set gives Spearman's coefficient. It is no correlation, and a few
    badly placed rows take it below -1, down to nearly -5.

    Examples:
        >>> round(enhtorch.evaluation.partial_srocc([6, 2, 3, 4, 5, 1], [1, 2, 3, 4, 5, 6], [0]), 2)
        -3.29
    """
    x, y = checked(scores, mos)
    gaps = (stats.rankdata(x) - stats.rankdata(y))[np.asarray(subset)]
    return float(1 - 6 * np.mean(np.square(gaps)) / (len(x) ** 2 - 1))


def f_test(residuals: ArrayLike, other_residuals: ArrayLike) -> int:
    """Return 1 if the first metric's residuals vary less with 95 % confidence, -1 if more, and else 0.

    Both are (rows,). The ratio of their variances is held against the F distribution.

    Examples:
        >>> enhtorch.evaluation.f_test([0.1, -0.1] * 10, [0.5, -0.5] * 10)
        1
    """
    first, other = np.asarray(residuals), np.asarray(other_residuals)
    critical = stats.f.ppf(0.95, len(first) - 1, len(other) - 1)
    return int(other.var() > critical * first.var()) - int(first.var() > critical * other.var())
