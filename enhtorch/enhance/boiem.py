"""BOIEM: AGCWD and then RICE, with the parameters that maximise BIQME (the paper's equation 22)."""

import math
import os
from collections.abc import Callable

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.rice import rice_curve
from enhtorch.enhance.tuner import Method, Search, Tuner
from enhtorch.metrics.registry import blind_metric
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import levels

_PAPER_LAMBDA_B = (0.3, 0.5, 0.7)
# These values are ours, since the paper prints none.
_PAPER_LAMBDA_E_S = ((1.0, 1.0), (4.0, 2.0), (1.0, 4.0))
# λ_b, λ_e, λ_s and AGCWD's strength. The score has several hills, so the ascent starts from the best.
_STARTS = ((0.5, 0.1, 0.1, 0.0), (0.5, 1.0, 0.3, 0.0), (0.5, 0.3, 2.0, 0.4), (0.2, 0.1, 0.1, 1.0))
# On the darkest photos the gradient misleads, so the start is also sought on a grid: its corners, and
# then the values between them, for one parameter at a time.
_CORNERS = tuple((b, e, s, 1.0) for b in (0.1, 0.9) for e in (0.1, 4.0) for s in (0.1, 4.0))
_BETWEEN = ((0, 0.3), (0, 0.5), (1, 1.0), (2, 1.0))
# The lowest lambda_b, lambda_e, lambda_s and strength that the ascent may reach.
_LOWEST = (0.03, 0.01, 0.01, 0.0)
_HIGHEST = (1.5, 10.0, 10.0, 1.0)  # These are the highest values of the same four parameters.
_STRENGTH_SCALE = 3  # With this scale, one step size suits the strength and the logarithms.
_GOOD_SCORE = 0.9
_FADE_WIDTH = 0.5  # The strength fades over this range of scores below a good one.
_LEAST_STRENGTH = 0.2  # Even a good photo is enhanced by this share.


def _points(parameters: tuple[float, float, float, float], like: Tensor) -> Tensor:
    *lambdas, strength = parameters
    point = [math.log(value) if value else -math.inf for value in lambdas] + [strength * _STRENGTH_SCALE]
    return vector(tuple(point), like.device).expand(len(like), -1)


def _parameters(points: Tensor) -> Tensor:
    return torch.cat([points[:, :3].exp(), points[:, 3:] / _STRENGTH_SCALE], 1)


class BOIEM(Tuner):
    """Enhances each image with the tone curve that BIQME likes best. Hue and saturation are kept.

    Equation 22 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632). It maps (N, C, H, W) images to floats
    in [0, 1]. It cannot remove noise or haze; [`AutoEnhance`][enhtorch.AutoEnhance] does.

    Args:
        method: "gradient" climbs from the best of several starts, and never lowers the score.
            "paper" is the paper's search, with six evaluations.
        max_slope: the steepest that the curve may be. Steep curves bring out noise and blotches.
            None gives the plain maximum of the score.
        score: a blind metric to maximise in place of BIQME, by name or as an object.
        weights: a weights file for BIQME, or for the `score` that is named.
        good_score: "gradient" fades its curve out as the input's score nears this, since nearly any
            photo scores higher with more contrast. If None: 0.9 for BIQME's shipped models under a
            `max_slope`, and otherwise no fading.
        steps: the number of steps of gradient ascent.
        tune_pixels: larger images are tuned on a copy of this many pixels.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 2
        >>> bool(enhtorch.BOIEM("paper")(dark).mean() > dark.mean())
        True
    """

    parameter_names = ("lambda_b", "lambda_e", "lambda_s", "agcwd_strength", "strength")

    def __init__(
        self,
        method: Method = "gradient",
        max_slope: float | None = 2.5,
        *,
        score: str | Callable[[Tensor], Tensor] | None = None,
        weights: str | os.PathLike[str] | None = None,
        good_score: float | None = None,
        steps: int = 12,
        tune_pixels: int = 400_000,
        validate: bool = True,
    ) -> None:
        metric = blind_metric("biqme" if score is None else score, weights=weights)
        super().__init__(metric, method, max_slope, steps, tune_pixels, validate)
        is_on_our_scale = score in (None, "biqme", "biqme-mlp") and weights in (None, "biqme", "biqme-mlp")
        self.good_score = _GOOD_SCORE if good_score is None and is_on_our_scale and max_slope else good_score

    def _map(self, image: Tensor, curve: Tensor) -> Tensor:
        return curves.map_value(image, curve)

    def _curve(self, shares: Tensor, points: Tensor) -> Tensor:
        lambda_b, lambda_e, lambda_s, strength = _parameters(points).split(1, 1)
        first = torch.lerp(levels(shares.device), agcwd_curve(shares, lambda_b), strength)
        second = rice_curve(curves.push_forward(shares, first), lambda_e, lambda_s)
        return self._limited(curves.look_up(second, first))

    def _score(self, points: Tensor, image: Tensor, shares: Tensor) -> Tensor:
        return self._merit(self._map(image, self._curve(shares, points)))

    def _merit(self, image: Tensor) -> Tensor:
        """Return the score, negated if lower is better."""
        return self.metric.sign * self.metric(image)

    def _papers_points(self, image: Tensor, shares: Tensor) -> list[Tensor]:
        """Return the paper's three blends for RICE, after the best of three exponents for AGCWD."""
        exponents = [_points((b, 0, 0, 1), image) for b in _PAPER_LAMBDA_B]
        brightened = Search(self._score, (image, shares), exponents).best
        blends = (_points((1, *weights, 1), image) for weights in _PAPER_LAMBDA_E_S)
        return [torch.cat([brightened[:, :1], blend[:, 1:]], 1) for blend in blends]

    def _tune_reduced(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        shares, before = curves.value_histogram(image), self._merit(image)

        starts = self._papers_points(image, shares)
        if self.method == "gradient":
            starts += [_points(start, image) for start in (*_STARTS, *_CORNERS)]
        search = Search(self._score, (image, shares), starts)
        strength, after = torch.ones_like(before), search.scores
        if self.method == "gradient":
            for column, value in _BETWEEN:
                point = search.best.clone()
                point[:, column] = math.log(value)
                search.attempt(point)
            search.ascend(self.steps, _points(_LOWEST, image), _points(_HIGHEST, image))
        curve = self._curve(shares, search.best)
        if self.method == "gradient":
            strength, after, curve = self._restrain(image, curve, before)
        parameters = torch.cat([_parameters(search.best), strength[:, None]], 1)
        return parameters, self.metric.sign * before, self.metric.sign * after, curve

    def _restrain(self, image: Tensor, curve: Tensor, before: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the strength, the score and the curve: weaker for a good photo, and none without a gain."""
        identity, strength = levels(image.device), torch.ones_like(before)
        if self.good_score is not None:
            strength = ((self.metric.sign * self.good_score - before) / _FADE_WIDTH).clamp(_LEAST_STRENGTH, 1)
        after = self._merit(self._map(image, torch.lerp(identity, curve, strength[:, None])))
        strength = torch.where(after > before, strength, 0)
        return strength, torch.maximum(after, before), torch.lerp(identity, curve, strength[:, None])
