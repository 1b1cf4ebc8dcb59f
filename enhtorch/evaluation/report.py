"""Evaluating metrics, columns and features on rating tables."""

import itertools
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from enhtorch.errors import FileError, InputError
from enhtorch.evaluation import statistics
from enhtorch.evaluation.measuring import FeatureColumns, measure_table
from enhtorch.evaluation.protocols import leave_one_scene_out, random_splits
from enhtorch.features.sets import feature_set
from enhtorch.io.images.photo import Array
from enhtorch.io.paths import Found, refuse_inputs
from enhtorch.io.tables.ratings import Ratings, read_ratings
from enhtorch.io.tables.reading import column_key
from enhtorch.jobs.reports.figures import check_figure_path
from enhtorch.jobs.reports.scatter import Panel, draw_scatter
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.measures import Measures
from enhtorch.metrics.registry import build_metrics
from enhtorch.runtime.devices import pick_device

Result = dict[str, Any]
PathLike = str | os.PathLike[str]
PROTOCOLS = ("splits", "leave-one-out")
_MIN_GROUP = 3


def evaluate(
    tables: PathLike | Sequence[PathLike],
    metrics: Any = (),
    *,
    columns: Sequence[str] = (),
    lower_is_better: Sequence[str] = (),
    split: str | None = None,
    protocols: Sequence[str] = (),
    features: Sequence[str] = ("biqme",),
    regressors: Sequence[str] = ("svr",),
    splits: int = 1000,
    bootstrap: int = 1000,
    seed: int = 0,
    plot: PathLike | None = None,
    device: str | None = None,
    workers: int = 0,
    as_stored: bool = False,
) -> dict[str, Result]:
    """Measure how well each metric agrees with the ratings: {name: {"srcc", "krcc", "plcc", "rmse", ...}}.

    With no metric, column or protocol, BIQME is evaluated. [Testing a metric](evaluation.md) describes the
    result.

    Args:
        tables: rating tables or TID folders.
        metrics: names, modules or [your own functions][enhtorch.CustomMetric]; in a dict, by the names
            to report them under.
        columns: the names of columns that hold scores made elsewhere.
        lower_is_better: those columns, and those of your own metrics, that are to be negated.
        split: use only the rows with this value in the column `split`.
        protocols: "splits" and "leave-one-out". Each runs for all `features` with all `regressors`.
        splits: the number of random splits.
        bootstrap: the number of draws for the intervals; 0 for none.
        plot: where to save a scatter plot.
        workers: the number of processes that read and score images.

    Examples:
        >>> result = enhtorch.evaluate("ratings.csv", ["biqme-plus"], bootstrap=0)["biqme-plus"]
        >>> result["srcc"] > 0.5
        True
    """
    paths = [tables] if isinstance(tables, str | os.PathLike) else list(tables)
    columns, lower_is_better, protocols, features, regressors = (
        [value] if isinstance(value, str) else list(value)
        for value in (columns, lower_is_better, protocols, features, regressors)
    )
    lower_columns = [name for name in lower_is_better if column_key(name) in map(column_key, columns)]
    default = () if columns or protocols else "biqme"
    built = build_metrics(
        metrics if callable(metrics) else metrics or default, set(lower_is_better) - set(lower_columns)
    )
    _check_request(paths, built, columns, protocols)
    if plot is not None:
        check_figure_path(plot)
    rated = {str(path): _read(path, split) for path in paths}
    if plot is not None:
        refuse_inputs([Path(plot)], [Found(path) for ratings in rated.values() for path in ratings.inputs()])
    chosen = pick_device(device)

    def measure(ratings: Ratings, module: Any) -> Array:
        scorer = FileScorer(Measures({"score": module}), chosen, as_stored=as_stored, workers=workers)
        return np.array(list(measure_table(ratings, scorer)))

    results, panels = {}, []
    for label, ratings in rated.items():
        signs = {name: -1 if column_key(name) in map(column_key, lower_is_better) else 1 for name in columns}
        scores = {name: ratings.table.numbers(name) for name in columns}
        for name, metric in built.items():
            scores[name], signs[name] = measure(ratings, metric)[:, 0], 1 if metric.higher_is_better else -1
        try:
            predictions, medians = _run_protocols(
                ratings, measure, protocols, features, regressors, splits, seed
            )
            scores |= predictions
            oriented = {name: signs.get(name, 1) * values for name, values in scores.items()}
            results[label] = _compare(ratings, oriented, bootstrap, seed) | medians
        except FileError:
            raise
        except InputError as error:
            raise FileError(label, error) from error
        panels.append((label, ratings, scores))
    if plot is not None:
        draw_scatter(plot, [(label, r, _panels(r, scores, results[label])) for label, r, scores in panels])
    return next(iter(results.values())) if len(results) == 1 else _over_tables(results)


def _panels(ratings: Ratings, scores: dict[str, Array], results: dict[str, Result]) -> list[Panel]:
    return [
        Panel(name, x, results[name]["srcc"], statistics.fit_logistic(x, ratings.opinions))
        for name, x in scores.items()
    ]


def _check_request(
    paths: list[PathLike], metrics: Iterable[str], columns: list[str], protocols: list[str]
) -> None:
    if not paths:
        raise InputError("name at least one table")
    if clashes := set(metrics) & set(columns):
        raise InputError(f"{min(clashes)} names both a metric and a column; rename the column")
    if unknown := set(protocols) - set(PROTOCOLS):
        raise InputError(f"a protocol must be {' or '.join(PROTOCOLS)}, not {min(unknown)!r}")


def _read(path: PathLike, split: str | None) -> Ratings:
    ratings = read_ratings(path, split)
    try:
        statistics.checked(ratings.mos, ratings.mos, "mos")
    except InputError as error:
        raise FileError(Path(path), error) from error
    return ratings


def _run_protocols(
    ratings: Ratings,
    measure: Callable[[Ratings, Any], Array],
    protocols: list[str],
    features: list[str],
    regressors: list[str],
    splits: int,
    seed: int,
) -> tuple[dict[str, Array], dict[str, Result]]:
    """Run each protocol for each feature set and regressor.

    Leave-one-out gives predictions, to be judged like any scores. Random splits give medians.
    """
    predictions, medians = {}, {}
    measured: dict[str, Array] = {}
    for name in features if protocols else ():
        feature_set(name)
        for part in set(name.split("+")) - set(measured):
            measured[part] = measure(ratings, FeatureColumns(feature_set(part, validate=False)))
        data = np.hstack([measured[part] for part in name.split("+")]), ratings.mos, ratings.scenes
        for regressor in regressors:
            if "leave-one-out" in protocols:
                predictions[f"{name}/{regressor}/leave-one-out"] = leave_one_scene_out(*data, regressor)
            if "splits" in protocols:
                figures = random_splits(*data, regressor, splits, seed)
                medians[f"{name}/{regressor}/splits"] = figures | {"rows": len(ratings), "splits": splits}
    return predictions, medians


def _compare(ratings: Ratings, scores: dict[str, Array], draws: int, seed: int) -> dict[str, Result]:
    mos = ratings.mos
    fitted = {
        name: statistics.fit_logistic(*statistics.checked(x, mos, name))(x) for name, x in scores.items()
    }
    results = {name: _describe(ratings, x, fitted[name], draws, seed) for name, x in scores.items()}
    for name, other in itertools.permutations(scores, 2):
        results[name].setdefault("f_test", {})[other] = statistics.f_test(
            fitted[name] - mos, fitted[other] - mos
        )
    return results


def _describe(ratings: Ratings, scores: Array, fitted: Array, draws: int, seed: int) -> Result:
    mos, scenes = ratings.mos, ratings.scenes
    result: Result = _defined(statistics.figures(scores, mos, fitted)) | {"rows": len(mos)}
    if draws and len(set(scenes)) > 1:
        result["intervals"] = statistics.bootstrap(scores, mos, fitted, scenes, draws, seed)
    if ratings.has_scenes:
        groups = statistics.rows_by(scenes)
        per_scene = _defined(
            {scene: statistics.srcc(scores[rows], mos[rows]) for scene, rows in groups.items()}
        )
        known = [value for value in per_scene.values() if value is not None]
        result |= {"scene_srcc": float(np.mean(known)) if known else None, "scenes": per_scene}
    if ratings.distortions is not None:
        result["distortions"] = {}
        for name, rows in statistics.rows_by(ratings.distortions).items():
            of_kind = _defined(statistics.figures(scores[rows], mos[rows], fitted[rows]))
            of_kind |= dict.fromkeys(("srcc", "krcc", "plcc") if len(rows) < _MIN_GROUP else ())
            partial = statistics.partial_srocc(scores, mos, rows)
            result["distortions"][name] = of_kind | {"partial_srocc": partial, "rows": len(rows)}
    return result


def _defined(figures: dict[str, float]) -> dict[str, Any]:
    """Replace NaN with None, since JSON has no NaN."""
    return {name: None if np.isnan(value) else value for name, value in figures.items()}


def _over_tables(results: dict[str, dict[str, Result]]) -> dict[str, Result]:
    merged = {}
    for name in next(iter(results.values())):
        tables = {label: result[name] for label, result in results.items()}
        sizes = [table["rows"] for table in tables.values()]
        values = np.array(
            [[table[figure] for figure in statistics.FIGURES] for table in tables.values()], float
        )
        direct, weighted = (
            _defined(dict(zip(statistics.FIGURES, np.average(values, 0, weights).tolist())))
            for weights in (None, sizes)
        )
        merged[name] = weighted | {"rows": sum(sizes), "direct_mean": direct, "weighted_mean": weighted}
        merged[name]["tables"] = tables
    return merged
