"""Tuning the parameters of a user's filter or network by a score. The method and its constants are ours."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.loss.guards import darkness
from enhtorch.metrics.registry import blind_metric
from enhtorch.ops.checks import MIN_SIDE, OVERSHOOT, check_images, range_fault
from enhtorch.tuning.copies import as_input, copy_for
from enhtorch.tuning.flat_module import Bounds, FlatModule
from enhtorch.tuning.lightness import LEAST_MEAN
from enhtorch.tuning.search import Search, by_point

_DEVICE_BATCH = 8  # A GPU takes this many images at a time. A CPU is no faster with more than one.
_BURNT_OUT_SHARE = 0.8  # If more of the first output than this is white, its input had the wrong scale.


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

    It works on reduced copies. It first fits the module to the picture that `GuardedLoss` would aim at, and
    climbs the score's gradient from there, or from the start if that scores better. Then it renders at full
    size. No score ends worse than it began, unless that lifts a nearly black picture; with `shared`, that
    holds for their mean. The module runs in eval mode and is not changed.

    Args:
        module: it maps a float batch to (N, 1 or 3, H, W) pictures in [0, 1]. Frozen parameters stay.
        images: its (N, C, H, W) input. uint8 is divided by 255. Floats may have any range and any number of
            channels, as HDR radiance and RAW planes do.
        score: a blind metric, by name or as an object.
        steps: how many gradients of the score are taken. With 0, nothing is tuned.
        shared: find one set of parameters for all the images, as for calibrating a camera.
        bounds: a pair (low, high) for all parameters, or a dict of such pairs by name. None is no bound.
        rate: the first step of each parameter. The default suits those for which 1 is a large change.
            A step that proves too long is shortened.
        anchor: the cost of moving the parameters and the picture, in logits. Raise it for smaller changes.
            Unless it is 0, a picture that is mostly white, such as snow or a page, stays light.
        side: the short side of the reduced copies. None tunes at full size, as sharpening needs. So does a
            module that reducing would mislead, such as one that reads a Bayer mosaic.

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 3
        >>> tuned = enhtorch.tune(enhtorch.Levels(), dark, score="biqme-plus")
        >>> bool(tuned.images.mean() > dark.mean()), tuned.parameters["log_gain"].shape
        (True, torch.Size([1]))
    """
    check_images(images, "images", values=False, any_channels=True)
    _check_settings(len(images), steps, rate, anchor, side)
    with torch.inference_mode(False), torch.no_grad():
        render = FlatModule(module, images.device)
        search = Search(render, blind_metric(score), steps, rate, anchor, side, *render.limits(bounds))
        output = _checked_output(render, as_input(images[:1]), side)
        results = output.new_empty(len(images), *output.shape[1:])
        size = 1 if images.is_cpu else _DEVICE_BATCH
        batches = list(zip(images.split(size), results.split(size)))
        if shared:
            found = [_tuned(search, batches, 1)]
        else:
            found = [_tuned(search, [batch], len(batch[0])) for batch in batches]
        best, before, after = map(torch.cat, zip(*found))
        _warn_of_bad_gradients(render)
        return TunedModule(results, render.by_name(best[0] if shared else best), before, after)


def _tuned(search: Search, batches: Sequence[tuple[Tensor, Tensor]], count: int) -> tuple[Tensor, ...]:
    """Find `count` points for these pairs of images and their places in the result, and fill those places.

    Return the points, and the images' scores before and after.
    """
    render, metric = search.render, search.metric

    def rendered(points: Tensor) -> Tensor:
        """Return the (2, N) scores and darkness."""
        judged = []
        for images, results in batches:
            results.copy_(render(points, as_input(images)))
            judged.append(torch.stack([metric(results), darkness(results, LEAST_MEAN)]))
        return torch.cat(judged, 1)

    start, best = render.start[None], search.best([images for images, _ in batches], count)
    before, after = rendered(start), rendered(best)
    # A gain on the reduced copy may not hold at full size.
    gain, darker = (by_point(change, count) for change in after - before)
    is_better = (darker < 0) | (darker == 0) & (metric.sign * gain > 0)
    if not is_better.all():
        best = torch.where(is_better[:, None], best, start)
        after = rendered(best)
    return best, before[0], after[0]


def _checked_output(render: FlatModule, image: Tensor, side: int | None) -> Tensor:
    output, name = render.unclipped(render.start[None], image), f"output of {render.title}"
    check_images(output, f"the {name}", values=False)
    if range_fault(output, "output", OVERSHOOT):
        fault = f"spans [{output.min():.4g}, {output.max():.4g}], and is clipped to [0, 1]"
    else:
        is_burnt_out = image.max() > 1 + OVERSHOOT and (output >= 1).float().mean() > _BURNT_OUT_SHARE
        fault = f"is nearly all white, from images that reach {image.max():.4g}" if is_burnt_out else ""
    if fault:
        warnings.warn(
            f"the {name} {fault}; a module must turn HDR or RAW input into a picture in [0, 1], and "
            "floats on 0..255 need images / 255",
            RuntimeWarning,
            stacklevel=3,
        )
    render.check_dependence(copy_for(render, image, output.clamp(0, 1), side))
    return output


def _warn_of_bad_gradients(render: FlatModule) -> None:
    if names := [name for name, flags in render.by_name(render.has_bad_gradient).items() if flags.any()]:
        warnings.warn(
            f"{render.title} gave {', '.join(names)} a gradient that is NaN or infinite, so the search may "
            "have stopped short. Look for a power, a root or a logarithm of 0, and add a small number first",
            RuntimeWarning,
            stacklevel=3,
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
