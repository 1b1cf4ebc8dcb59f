"""Choosing each image's tone curve by its score. BOIEM and ROHIM share this."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.base import Enhancer, Tuned
from enhtorch.errors import InputError
from enhtorch.metrics.base import Metric
from enhtorch.ops.ascent import ascend
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import MIN_SIDE
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_unit
from enhtorch.ops.strips import in_strips

Method = Literal["gradient", "paper"]
Objective = Callable[..., Tensor]
_RATE = 0.3  # The first step of the ascent. BOIEM and ROHIM scale their parameters to suit it.
_DEVICE_PIXELS = 2**22


def points_at_once(images: Tensor) -> int:
    """Return how many points to try in one batch. A GPU waits for launches, so it tries several."""
    return 1 if images.is_cpu else max(1, _DEVICE_PIXELS // images[:, 0].numel())


class Search:
    """Keeps, for each image, the best of the (N, P) points that were tried.

    The objective takes the points and then `inputs`, which are the images and what belongs to each.
    """

    def __init__(self, objective: Objective, inputs: tuple[Tensor, ...], starts: Sequence[Tensor]) -> None:
        self.objective, self.inputs = objective, inputs
        scores = self._scores_of(starts)
        self.best, self.scores = starts[0], scores[0]
        for point, values in zip(starts[1:], scores[1:]):
            self._keep(point, values)

    def attempt(self, point: Tensor) -> Tensor:
        scores = self.objective(point, *self.inputs)
        self._keep(point, scores)
        return scores

    def _scores_of(self, points: Sequence[Tensor]) -> list[Tensor]:
        scores: list[Tensor] = []
        for group in torch.stack(list(points)).split(points_at_once(self.inputs[0])):
            copies = (values.expand(len(group), *values.shape).flatten(0, 1) for values in self.inputs)
            scores += self.objective(group.flatten(0, 1), *copies).chunk(len(group))
        return scores

    def _keep(self, point: Tensor, scores: Tensor) -> None:
        better = scores > self.scores
        self.best = torch.where(better[:, None], point, self.best)
        self.scores = torch.where(better, scores, self.scores)

    def ascend(self, steps: int, low: Tensor, high: Tensor) -> None:
        """Climb the gradient from the best point, within bounds."""
        self._keep(
            *ascend(lambda point: self.objective(point, *self.inputs), self.best, steps, _RATE, low, high)
        )


class Tuner(Enhancer):
    """Tunes a curve on a reduced copy of each image, and applies it at full size."""

    def __init__(
        self,
        metric: Metric,
        method: Method,
        max_slope: float | None,
        steps: int,
        tune_pixels: int,
        validate: bool,
    ) -> None:
        super().__init__(validate, metric)
        if method not in get_args(Method):
            raise InputError(f"method must be 'gradient' or 'paper', not {method!r}")
        if max_slope is not None and not 1 <= max_slope < math.inf:
            raise InputError(f"max_slope must be at least 1, or None for no limit, not {max_slope}")
        if steps < 0 or tune_pixels < MIN_SIDE**2:
            raise InputError(
                f"steps must be at least 0 and tune_pixels {MIN_SIDE**2}, not {steps} and {tune_pixels}"
            )
        self.method, self.max_slope, self.steps = method, max_slope, steps
        self.tune_pixels = tune_pixels

    def _tune(self, image: Tensor) -> Tuned:
        height, width = image.shape[2:]
        factor = min(1, max(math.sqrt(self.tune_pixels / (height * width)), MIN_SIDE / min(height, width)))
        with torch.inference_mode(False), torch.no_grad():
            # The clamp also copies, since a tensor from inference_mode cannot enter a backward pass.
            small = rescale(image.detach(), factor).clamp(0, 1)
            parts = [self._tune_reduced(part) for part in cache_sized(small)]
            parameters, before, after, curve = (torch.cat(values) for values in zip(*parts))
        enhanced = self.apply_curves(image, curve)
        return Tuned(enhanced, dict(zip(self.parameter_names, parameters.T)), before, after, curve)

    def apply_curves(self, image: Tensor, curve: Tensor) -> Tensor:
        """Apply the `curves` of a tuning to other images, such as the next frames of a video."""
        enhanced = in_strips(image, lambda rows: self._map(to_unit(image[:, :, rows]).clamp(0, 1), curve))
        return curves.restore(enhanced, image)

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        """Apply the curves that `tune` chose to other images, such as the next frames of a video."""
        return self.apply_curves(image, tuned.curves)

    def run_settings(self) -> dict[str, Any]:
        return super().run_settings() | {"max_slope": self.max_slope}

    def _limited(self, curve: Tensor) -> Tensor:
        return curve if self.max_slope is None else curves.limit_slope(curve, self.max_slope)

    def _map(self, image: Tensor, curve: Tensor) -> Tensor:
        raise NotImplementedError

    def _tune_reduced(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return the (N, P) parameters, the scores before and after, and the curves."""
        raise NotImplementedError
