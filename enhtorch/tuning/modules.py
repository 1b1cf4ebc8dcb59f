"""Tuning the parameters of a user's filter or network by a score. The method and its constants are ours."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.metrics.registry import blind_metric
from enhtorch.ops.checks import MIN_SIDE, check_images
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_unit
from enhtorch.tuning.ascent import ascend
from enhtorch.tuning.flat_module import Bounds, FlatModule

_FEW = 8  # More parameters than this share the cost of leaving the start, or a network could not move.


class TunedModule(NamedTuple):
    """What `tune` found.

    Attributes:
        images: the module's output with those parameters, at full size and clipped to [0, 1].
        parameters: by the module's names, each as (N, *shape), or in its own shape if they are shared.
        scores_before: the (N,) scores of the module's output with its starting parameters.
        scores_after: the (N,) scores of `images`.
    """

    images: Tensor
    parameters: dict[str, Tensor]
    scores_before: Tensor
    scores_after: Tensor


def tune(
    module: nn.Module,
    images: Tensor,
    score: str | Callable[[Tensor], Tensor] = "biqme-tone",
    steps: int = 10,
    shared: bool = False,
    *,
    bounds: Bounds | None = None,
    rate: float = 0.15,
    anchor: float = 0.25,
    side: int | None = 256,
) -> TunedModule:
    """Find the parameters with which a differentiable module makes each image score best.

    It climbs the score's gradient on reduced copies, and then renders at full size. No score ends worse
    than it began; with `shared`, that holds for their mean. The module runs in eval mode and is not changed.

    Args:
        module: it maps float (N, C, H, W) images in [0, 1] to images. Frozen parameters are not tuned.
        images: (N, C, H, W), uint8 or float in [0, 1].
        score: a blind metric, by name or as an object.
        steps: how many gradients are taken.
        shared: find one set of parameters for all the images, as for calibrating a camera.
        bounds: a pair (low, high) for all parameters, or a dict of such pairs by name. None is no bound.
        rate: the first step of each parameter. The default suits those for which 1 is a large change.
            A step that proves too long is shortened.
        anchor: the cost of the squared distance from the start, in logits. Raise it for smaller changes.
        side: the short side of the reduced copies. None tunes at full size, as sharpening needs.

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 3
        >>> tuned = enhtorch.tune(enhtorch.Levels(), dark, score="biqme-plus")
        >>> bool(tuned.images.mean() > dark.mean()), tuned.parameters["log_gain"].shape
        (True, torch.Size([1]))
    """
    check_images(images, "images")
    _check_settings(len(images), steps, rate, anchor, side)
    with torch.inference_mode(False), torch.no_grad():
        metric, render = blind_metric(score), FlatModule(module, images.device)
        full = to_unit(images.detach()).clamp(0, 1)
        small = full if side is None else rescale(full, min(1, side / min(full.shape[2:])))
        low, high = render.limits(bounds)
        render.check_dependence(small[:1])
        start = render.start.expand(1 if shared else len(images), -1)
        merit = metric.objective(render(start, small))
        pull = anchor * min(1, _FEW / start.shape[1])

        def for_each_point(values: Tensor) -> Tensor:
            return values.nanmean(0, keepdim=True) if shared else values

        def objective(points: Tensor) -> Tensor:
            return for_each_point(merit(render(points, small))) - pull * (points - start).square().sum(1)

        best, _ = ascend(objective, start, steps, rate, low, high, retreats=True)
        # A gain on the reduced copy may not hold at full size.
        before, tuned = render(start, full), render(best, full)
        scores_before, scores_after = metric(before), metric(tuned)
        gains = for_each_point(metric.sign * (scores_after - scores_before)) > 0
        best = torch.where(gains[:, None], best, start)
        return TunedModule(
            torch.where(gains.view(-1, 1, 1, 1), tuned, before),
            render.by_name(best[0] if shared else best),
            scores_before,
            torch.where(gains, scores_after, scores_before),
        )


def _check_settings(count: int, steps: int, rate: float, anchor: float, side: int | None) -> None:
    if not count:
        raise InputError("images is an empty batch")
    if not isinstance(steps, int) or steps < 0:
        raise InputError(f"steps must be a whole number, at least 0, not {steps!r}")
    if not 0 < rate < math.inf or not 0 <= anchor < math.inf:
        raise InputError(f"rate must be above 0 and anchor at least 0, not {rate} and {anchor}")
    if side is not None and side < MIN_SIDE:
        raise InputError(f"side must be at least {MIN_SIDE}, or None for the full size, not {side}")
