"""Quick fits from features to ratings, for the protocols. No setting is tuned on the table."""

from collections.abc import Callable

import torch

from enhtorch.heads.base import Head
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.mlp import MLPHead
from enhtorch.io.images.photo import Array

Predictor = Callable[[Array], Array]


def _svr(features: Array, labels: Array) -> Predictor:
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import MinMaxScaler
    from sklearn.svm import SVR

    return (
        make_pipeline(MinMaxScaler((-1, 1)), SVR(gamma=1 / features.shape[1])).fit(features, labels).predict
    )


def _predictor(head: Head) -> Predictor:
    return lambda features: head.eval()(torch.from_numpy(features).float()).detach().numpy()


def _kernel(features: Array, labels: Array) -> Predictor:
    x = torch.from_numpy(features).float()
    head = KernelHead(features.shape[1], 1000, gamma=1 / features.shape[1])
    head.fit_scaling(x)
    head.place_centres(x)
    head.solve(x, torch.from_numpy(labels), ridge=1e-2)
    return _predictor(head)


def _mlp(features: Array, labels: Array) -> Predictor:
    x, y = torch.from_numpy(features).float(), torch.from_numpy(labels).float()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        head = MLPHead(features.shape[1], (16,))
    head.fit_scaling(x)
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=50, line_search_fn="strong_wolfe")

    def loss() -> torch.Tensor:
        optimiser.zero_grad()
        value = (head(x) - y).square().mean() + 1e-2 * sum(p.square().sum() for p in head.parameters())
        value.backward()
        return value

    optimiser.step(loss)
    return _predictor(head)


REGRESSORS: dict[str, Callable[[Array, Array], Predictor]] = {"svr": _svr, "kernel": _kernel, "mlp": _mlp}
