"""Any blind score as a loss that a network cannot game. The method and its constants are ours."""

import copy
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from enhtorch.enhance.auto.target import TargetEnhancer
from enhtorch.errors import InputError
from enhtorch.loss.base import Reduction, ScoreLoss, notice_output
from enhtorch.loss.guards import range_excess
from enhtorch.loss.limited_gradient import with_limited_gradient
from enhtorch.loss.masks import blanked, checked_mask, filled, shares
from enhtorch.loss.tone_fit import ToneFamily, length
from enhtorch.metrics.base import Metric
from enhtorch.metrics.custom import home_of
from enhtorch.metrics.registry import blind_metric
from enhtorch.ops.checks import OVERSHOOT, check_images, check_pair, notice_range
from enhtorch.ops.modes import is_transformed, without_autocast
from enhtorch.ops.resize import resized
from enhtorch.ops.rounding import clip, to_unit

_CHARBONNIER = 1e-3  # A smaller residual costs its square, and a larger one its size.
_ANCHOR = 2  # Within the reach, the fit's squared distance from the target has this weight.
_REACH_PER_REPAIR_MSE = 15  # Scores misjudge large repairs, so the reach shrinks with the size of one.
# The score's slope is clipped to this many logits for an RMS change of 1. A steeper one would drown the other
# terms.
_STEEPEST_SCORE = 16


class GuardedLoss(ScoreLoss):
    """Any blind score as a training loss that a network cannot game. Lower is better.

    The score never sees the network's pixels. The output is fitted by a tone curve and a saturation of a
    target picture, and the score sees that fit, held within `reach` of the target. Whatever the fit leaves
    over is charged for. So the best output is the target in other tones, whatever the score and however long
    the run. The method is ours.

    It maps (N, C, H, W) outputs to a number, which can be negative. The parts are "residual", "target",
    "range" and, with a score, "quality". It has no state, and reads no value back from a GPU.

    Args:
        score: a blind metric, by name, as a weights file or as an object, or a function that gives one value
            an image. None holds the output to the target alone. That is cheap, needs no download, and suits
            small crops.
        enhancer: it makes the targets from float (N, C, H, W) sources in [0, 1]. The default is
            [`AutoEnhance`][enhtorch.AutoEnhance], set to lift every dark photo. A module with weights stays
            on its device and in its mode, and is not trained.
        reach: the greatest RMS distance, on 0..1, by which the score can move the output from the target.
        data_range: the values of black and of white in float images, such as (-1, 1) or (0, 255).
        quality_weight: the weight of the score's logit.
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64) / 4
        >>> output = (2 * source).requires_grad_()
        >>> loss = enhtorch.GuardedLoss(score="biqme")
        >>> loss(output, source).backward()
        >>> list(loss.parts(output, target=loss.repair(source)))
        ['residual', 'target', 'range', 'quality']
    """

    metric: Metric | None
    enhancer: Callable[[Tensor], Tensor]

    def __init__(
        self,
        score: str | os.PathLike[str] | Callable[[Tensor], Tensor] | None = "biqme-tone",
        enhancer: Callable[[Tensor], Tensor] | None = None,
        *,
        reach: float = 0.09,
        data_range: tuple[float, float] = (0, 1),
        quality_weight: float = 0.1,
        reduction: Reduction = "mean",
    ) -> None:
        quality = {} if score is None else {"quality_weight": quality_weight}
        super().__init__(reduction, residual_weight=1.0, target_weight=1.0, range_weight=4.0, **quality)
        if not 0 < reach < math.inf:
            raise InputError(f"reach must be finite and above 0, not {reach}; for no reach, use score=None")
        if isinstance(enhancer, type) or not (enhancer is None or callable(enhancer)):
            raise InputError(f"enhancer must be a function or a module such as ROHIM(), not {enhancer!r}")
        self.reach, self.data_range = reach, _checked_range(data_range)
        self._hold("metric", None if score is None else _unchecked(blind_metric(score)))
        self._hold("enhancer", TargetEnhancer() if enhancer is None else enhancer)

    def _hold(self, name: str, helper: Any) -> None:
        """Keep a helper outside the submodules, so that no optimiser or checkpoint gets its weights."""
        if isinstance(helper, nn.Module) and not helper.state_dict():
            self.add_module(name, helper)
        else:
            vars(self)[name] = helper

    def forward(
        self,
        output: Tensor,
        source: Tensor | None = None,
        *,
        target: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        """Return the loss of (N, C, H, W) outputs.

        A source or a target is one image for each output, or one for all. If its size differs, the pictures
        are compared at the smaller size, and finer detail is left to your other losses.

        Args:
            source: the network's input. The enhancer makes the target from it, unless one is given. The
                further the target is from the source, the shorter the score's reach.
            target: a truth, or what `repair` gave.
            mask: (N, 1, H, W) booleans or weights, of the output's size. Pixels with 0 have no effect.
        """
        return torch.stack(list(self.parts(output, source, target=target, mask=mask).values())).sum(0)

    def parts(
        self,
        output: Tensor,
        source: Tensor | None = None,
        *,
        target: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> dict[str, Tensor]:
        """Return the weighted terms by name. They add up to the loss."""
        if source is None and target is None:
            raise InputError("GuardedLoss needs the network's input as source, or a picture as target=")
        check_images(output, "output", values=False)
        output = self._unit(output)
        notice_output(self, output, self._about_range())
        mask = None if mask is None else checked_mask(mask, output)
        source, target = self._beside(output, source, "source"), self._beside(output, target, "target")
        if source is not None:
            source = filled(source, mask)
            target = self._enhanced(source) if target is None else target
        return self._weighted(self._guarded, output, target, source, mask)

    def repair(self, source: Tensor) -> Tensor:
        """Return the float targets of (N, C, H, W) sources, or of one (C, H, W), in the loss's `data_range`.

        A crop shows too little to judge its exposure. So repair the whole photo in the data loader, crop and
        flip the result with the source, and pass that as `target=`.
        """
        if isinstance(source, Tensor) and source.ndim == 3:
            return self.repair(source[None])[0]
        low, high = self.data_range
        return low + (high - low) * self._enhanced(self._picture(source, "source"))

    def _unit(self, images: Tensor) -> Tensor:
        low, high = self.data_range
        if images.dtype == torch.uint8 or (low, high) == (0, 1):
            return to_unit(images)
        return (images.float() - low) / (high - low)

    def _picture(self, images: Tensor, name: str) -> Tensor:
        check_images(images, name, values=False)
        unit = self._unit(images.detach())
        notice_range(self, unit, name, remark=self._about_range())
        return unit.clamp(0, 1)

    def _about_range(self) -> str:
        low, high = self.data_range
        return f"That is after scaling by data_range=({low}, {high}), which you can set. "

    def _beside(self, output: Tensor, images: Tensor | None, name: str) -> Tensor | None:
        if images is None:
            return None
        check_pair(output, images, name, values=False, same_size=False)
        return self._picture(images, name).expand(output.shape[0], -1, -1, -1)

    def _enhanced(self, source: Tensor) -> Tensor:
        device, name = home_of(self.enhancer, source), "enhancer's result"
        with torch.no_grad(), without_autocast(device):
            target = self.enhancer(source.to(device, copy=True))  # It may work in place.
        check_images(target, f"the {name}", values=False)
        if target.shape[0] != source.shape[0]:
            raise InputError(f"the enhancer must give one image for each of {len(source)}, not {len(target)}")
        notice_range(self, target, name, OVERSHOOT)
        return to_unit(target.detach()).to(source.device).clamp(0, 1)

    def _guarded(
        self, output: Tensor, target: Tensor, source: Tensor | None, mask: Tensor | None
    ) -> dict[str, Tensor]:
        size = [min(lengths) for lengths in zip(output.shape[2:], target.shape[2:])]
        output, target = blanked(output, mask), resized(filled(target, mask), size)
        target = target.mean(1, keepdim=True) if output.shape[1] == 1 else target
        family = ToneFamily.of(target, shares(target, mask))
        change = (resized(output, size) - target).flatten(2)
        fit = family.nearest(change)
        distances = ((change - family.change(fit)).square() + _CHARBONNIER**2).sqrt() - _CHARBONNIER
        terms = {"residual": family.mean(distances), "target": length(fit), "range": range_excess(output)}
        if self.metric is None:
            return terms
        reach: Tensor | float = self.reach
        if source is not None:
            repair = family.mean((target - resized(source, size)).square().flatten(2))
            reach = reach / (1 + _REACH_PER_REPAIR_MSE * repair)
        allowed = family.allowed(fit, reach)
        rewarded = functools.partial(_reward, self.metric, family, target)
        return {
            **terms,
            "target": _ANCHOR * fit.square().sum(1) + length(fit - allowed),
            "quality": -with_limited_gradient(rewarded, allowed, _STEEPEST_SCORE),
        }


def _reward(metric: Metric, family: ToneFamily, target: Tensor, fit: Tensor) -> Tensor:
    picture = clip(target + family.change(fit).view(target.shape), 0, 1)
    reward = metric.scores_as_logits(picture.to(home_of(metric, picture)))
    if not is_transformed() and picture.requires_grad and not reward.requires_grad:
        raise InputError(f"{metric.title()} has no gradient, so nothing can be trained by it")
    return reward.to(picture.device)


def _unchecked(metric: Metric) -> Metric:
    """Return a copy that skips the range check, and so reads no value back from the device."""
    twin = copy.copy(metric.ignoring_bars(False))
    twin.validate = False
    return twin


def _checked_range(data_range: Any) -> tuple[float, float]:
    try:
        low, high = map(float, data_range)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"data_range must be the values of black and of white, such as (-1, 1), not {data_range!r}"
        )
    return low, high
