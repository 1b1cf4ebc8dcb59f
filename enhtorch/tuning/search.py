"""`tune`'s search: fit the module to a target picture, and climb the score from there. The method is ours."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.enhance.auto.target import TargetEnhancer
from enhtorch.loss.guards import darkness
from enhtorch.metrics.base import Metric
from enhtorch.ops.ascent import Objective, ascend
from enhtorch.ops.resize import resized
from enhtorch.tuning.copies import as_input, copy_for
from enhtorch.tuning.flat_module import FlatModule
from enhtorch.tuning.lightness import LEAST_MEAN, light_mean, no_darker

_FIT_SIDE = 64  # Tone and colour show at this short side, where a step costs next to nothing.
_FIT_STEPS = 60  # At the default rate, that is enough to multiply a picture by several hundred.
_FIT_TRAVEL = 1.5  # The fit moves no parameter by more than this over the anchor, which is 6 by default.
_FEW = 8  # More parameters than this share the cost of moving, or a network could not move.
_ANCHOR_PER_MSE = 40  # The mean squared change of the picture costs this many times the anchor.
_ANCHOR_PER_REPAIR_MSE = 4000  # That grows with the fit's own change, since scores misjudge large repairs.
_DARKNESS_COST = 40  # Darkness costs this many logits, far more than any score gains by it.


class _Batch(NamedTuple):
    """What the search keeps of a few images.

    Attributes:
        small: the module's input, on which the score is climbed.
        tiny: its input for the fit.
        target: what it should make of `tiny`.
        merit: the score in logits, less the cost of darkness.
    """

    small: Tensor
    tiny: Tensor
    target: Tensor
    merit: Callable[[Tensor], Tensor]


@dataclass
class Search:
    """The settings of a search, which `tune` describes."""

    render: FlatModule
    metric: Metric
    steps: int
    rate: float
    anchor: float
    side: int | None
    low: Tensor
    high: Tensor

    def __post_init__(self) -> None:
        self.enhancer = TargetEnhancer()

    def best(self, batches: Sequence[Tensor], count: int) -> Tensor:
        """Return (count, P) parameters: one row for each image of a single batch, or one for all batches."""
        start = self.render.start.expand(count, -1)
        if not self.steps:
            return start
        prepared = [self._prepared(images) for images in batches]
        fitted = self._fitted(prepared, start)
        gains = (
            batch.merit(self.render(fitted, batch.small)) - batch.merit(self.render(start, batch.small))
            for batch in prepared
        )
        is_better = by_point(torch.cat(list(gains)), count) > 0
        return self._climbed(prepared, torch.where(is_better[:, None], fitted, start))

    def _prepared(self, images: Tensor) -> _Batch:
        render, full = self.render, as_input(images)
        output = render(render.start[None], full)
        small = copy_for(render, full, output, self.side)
        tiny = copy_for(render, small, output, self.side and _FIT_SIDE)
        first, size = render(render.start[None], small), render(render.start[None], tiny).shape[2:]
        score = self.metric.objective(first)
        least = (bool(self.anchor) * light_mean(first)).clamp_min(LEAST_MEAN)
        target = resized(no_darker(self.enhancer(first.nan_to_num()), first, least), size)
        return _Batch(small, tiny, target, lambda x: score(x) - _DARKNESS_COST * darkness(x, least))

    def _fitted(self, batches: list[_Batch], start: Tensor) -> Tensor:
        def nearness(batch: _Batch) -> Objective:
            return lambda points: -by_point(_mse(self.render(points, batch.tiny), batch.target), len(points))

        travel = _FIT_TRAVEL / self.anchor if self.anchor else torch.inf
        low, high = self.low.maximum(start - travel), self.high.minimum(start + travel)
        return ascend([*map(nearness, batches)], start, _FIT_STEPS, self.rate, low, high, retreats=True)[0]

    def _climbed(self, batches: list[_Batch], origin: Tensor) -> Tensor:
        def merit(batch: _Batch) -> Objective:
            def value(points: Tensor) -> Tensor:
                images = self.render(points, batch.small)
                change = hold * _mse(images, first)
                moves = min(1, _FEW / points.shape[1]) * (points - origin).square().sum(1)
                return by_point(batch.merit(images) - self.anchor * (change + moves), len(points))

            first, untouched = (self.render(at, batch.small) for at in (origin, self.render.start[None]))
            hold = _ANCHOR_PER_MSE + _ANCHOR_PER_REPAIR_MSE * _mse(first, untouched)
            return value

        terms = [*map(merit, batches)]
        return ascend(terms, origin, self.steps, self.rate, self.low, self.high, retreats=True)[0]


def by_point(values: Tensor, count: int) -> Tensor:
    """Return a value for each of `count` points. A point that images share gets their sum, without NaNs."""
    return values.nansum(0, keepdim=True) if count == 1 else values


def _mse(first: Tensor, second: Tensor) -> Tensor:
    return (first - second).square().mean((1, 2, 3))
