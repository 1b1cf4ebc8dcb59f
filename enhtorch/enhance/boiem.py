"""BOIEM: AGCWD and then RICE, with the parameters that maximise BIQME (the paper's equation 22)."""

import math
import os

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.rice import rice_curve
from enhtorch.enhance.tuner import Method, Objective, Search, Tuner
from enhtorch.metrics.learned import BIQME

_PAPER_LAMBDA_B = (0.3, 0.5, 0.7)
_PAPER_LAMBDA_E_S = ((1.0, 1.0), (4.0, 2.0), (1.0, 4.0))  # This project's: the paper does not print its three.
# λ_b, λ_e, λ_s and AGCWD's strength. The score has several hills, so the ascent starts from the best.
_STARTS = ((0.5, 0.1, 0.1, 0.0), (0.5, 1.0, 0.3, 0.0), (0.5, 0.3, 2.0, 0.4), (0.2, 0.1, 0.1, 1.0))
_LOWEST, _HIGHEST = (0.03, 0.01, 0.01, 0.0), (1.5, 10.0, 10.0, 1.0)
_STRENGTH_SCALE = 3  # So that one step size suits the strength and the logarithms.
_NEGLIGIBLE_GAIN, _CLEAR_GAIN = 0.05, 0.15


def _points(parameters: tuple[float, float, float, float], like: Tensor) -> Tensor:
    *lambdas, strength = parameters
    point = [math.log(value) if value else -math.inf for value in lambdas] + [strength * _STRENGTH_SCALE]
    return like.new_tensor(point).expand(len(like), -1)


def _parameters(points: Tensor) -> Tensor:
    return torch.cat([points[:, :3].exp(), points[:, 3:] / _STRENGTH_SCALE], 1)


class BOIEM(Tuner):
    """Enhances each image with the tone curve that BIQME likes best. Hue and saturation are kept.

    Args:
        method: "gradient" climbs from the best of several starts, and never lowers the score.
            "paper" is the paper's search, with six evaluations.
        max_slope: the steepest that the curve may be, or None. Steep curves bring out noise and blotches.
        weights: as for BIQME.
        steps: of gradient ascent.
        tune_pixels: larger images are tuned on a copy of this many pixels.
        validate: check that float images lie in [0, 1].
    """

    parameter_names = ("lambda_b", "lambda_e", "lambda_s", "agcwd_strength", "strength")

    def __init__(
        self,
        method: Method = "gradient",
        max_slope: float | None = 3.0,
        *,
        weights: str | os.PathLike[str] | None = None,
        steps: int = 12,
        tune_pixels: int = 400_000,
        validate: bool = True,
    ) -> None:
        super().__init__(method, max_slope, steps, tune_pixels, validate)
        self.metric = BIQME(weights, validate=False)

    def _map(self, image: Tensor, curve: Tensor) -> Tensor:
        return curves.map_value(image, curve)

    def _curve(self, shares: Tensor, points: Tensor) -> Tensor:
        lambda_b, lambda_e, lambda_s, strength = _parameters(points).split(1, 1)
        first = torch.lerp(curves.levels(shares.device), agcwd_curve(shares, lambda_b), strength)
        second = rice_curve(curves.push_forward(shares, first), lambda_e, lambda_s)
        return self._limited(curves.look_up(second, first))

    def _tune_reduced(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        shares, before = curves.value_histogram(image), self.metric(image)

        def objective(points: Tensor) -> Tensor:
            return self.metric(self._map(image, self._curve(shares, points)))

        search = _papers_search(objective, image)
        strength, after = torch.ones_like(before), search.scores
        if self.method == "gradient":
            for start in _STARTS:
                search.attempt(_points(start, image))
            search.ascend(self.steps, _points(_LOWEST, image), _points(_HIGHEST, image))
        curve = self._curve(shares, search.best)
        if self.method == "gradient":
            strength, after, curve = self._restrain(image, curve, before, search.scores)
        return torch.cat([_parameters(search.best), strength[:, None]], 1), before, after, curve

    def _restrain(self, image: Tensor, curve: Tensor, before: Tensor, best: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Fade the curve out where it gains little: nearly any photo scores higher with more contrast."""
        identity = curves.levels(image.device)
        strength = ((best - before - _NEGLIGIBLE_GAIN) / (_CLEAR_GAIN - _NEGLIGIBLE_GAIN)).clamp(0, 1)
        after = self.metric(self._map(image, torch.lerp(identity, curve, strength[:, None])))
        strength = torch.where(after > before, strength, 0)
        return strength, torch.maximum(after, before), torch.lerp(identity, curve, strength[:, None])


def _papers_search(objective: Objective, image: Tensor) -> Search:
    """Three exponents for AGCWD alone, then three blends for RICE after the best of them."""
    brightened = Search.among(objective, (_points((b, 0, 0, 1), image) for b in _PAPER_LAMBDA_B)).best
    blends = (_points((1, *weights, 1), image) for weights in _PAPER_LAMBDA_E_S)
    return Search.among(objective, (torch.cat([brightened[:, :1], blend[:, 1:]], 1) for blend in blends))
