"""Protocols that judge features: a regressor is fitted on some scenes and tested on the others."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from enhtorch.errors import InputError
from enhtorch.evaluation.regressors import REGRESSORS
from enhtorch.evaluation.statistics import FIGURES, agreement
from enhtorch.io.images.photo import Array


class _Folds:
    def __init__(self, features: ArrayLike, mos: ArrayLike, scenes: ArrayLike, regressor: str) -> None:
        if regressor not in REGRESSORS:
            raise InputError(f"the regressor must be one of {', '.join(REGRESSORS)}, not {regressor!r}")
        self.features = np.asarray(features, float)
        self.mos = np.asarray(mos, float)
        self.fit = REGRESSORS[regressor]
        names, self.scenes = np.unique(np.asarray(scenes), return_inverse=True)
        self.count = len(names)
        if self.features.ndim != 2 or not len(self.features) == len(self.mos) == len(self.scenes):
            raise InputError("features must be (rows, K), with one mos and one scene for each row")
        if self.count < 2:
            raise InputError("a split by scene needs at least 2 scenes")

    def predict(self, tested: Array) -> Array:
        mean, spread = self.mos[~tested].mean(), self.mos[~tested].std() or 1
        predictor = self.fit(self.features[~tested], (self.mos[~tested] - mean) / spread)
        return mean + spread * predictor(self.features[tested])


def random_splits(
    features: ArrayLike,
    mos: ArrayLike,
    scenes: ArrayLike,
    regressor: str = "svr",
    splits: int = 1000,
    seed: int = 0,
) -> dict[str, float]:
    """Return the median of each figure over random splits: 80 % of the scenes to fit, and 20 % to test.

    The first protocol of [Gu et al., 2018](https://arxiv.org/abs/1904.08632). `features` is (rows, K), and
    `mos` and `scenes` are (rows,). The regressor is "svr", "kernel" or "mlp".

    Examples:
        >>> features, scenes = torch.rand(60, 2), torch.arange(60) % 5
        >>> enhtorch.evaluation.random_splits(features, features.sum(1), scenes, splits=10)["srcc"] > 0.8
        True
    """
    folds, random = _Folds(features, mos, scenes, regressor), np.random.default_rng(seed)

    @functools.cache  # With few scenes, the same splits come up again.
    def test(held_out: tuple[int, ...]) -> list[float]:
        tested = np.isin(folds.scenes, held_out)
        try:
            return list(agreement(folds.predict(tested), folds.mos[tested]).values())
        except InputError as error:
            raise InputError(f"a 20 % split cannot be tested: {error}; try leave-one-scene-out") from error

    size = max(1, round(0.2 * folds.count))
    results = [test(tuple(sorted(random.choice(folds.count, size, replace=False)))) for _ in range(splits)]
    return dict(zip(FIGURES, np.median(results, axis=0).tolist()))


def leave_one_scene_out(
    features: ArrayLike, mos: ArrayLike, scenes: ArrayLike, regressor: str = "svr"
) -> Array:
    """Predict each row with a regressor that saw none of its scene.

    The second protocol of [Gu et al., 2018](https://arxiv.org/abs/1904.08632). `features` is (rows, K), and
    `mos`, `scenes` and the result are (rows,).

    Examples:
        >>> features, scenes = torch.rand(60, 2), torch.arange(60) % 5
        >>> enhtorch.evaluation.leave_one_scene_out(features, features.sum(1), scenes).shape
        (60,)
    """
    folds = _Folds(features, mos, scenes, regressor)
    predictions = np.empty(len(folds.mos))
    for scene in range(folds.count):
        predictions[folds.scenes == scene] = folds.predict(folds.scenes == scene)
    return predictions
