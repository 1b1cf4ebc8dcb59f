"""AutoEnhance's gradient step: from the rules' start to a better BIQMEPlus. All constants are ours."""

from collections.abc import Callable

import torch
from torch import Tensor

from enhtorch.enhance import curves, pipeline
from enhtorch.enhance.base import scores_and_gradients
from enhtorch.enhance.diagnosis import Diagnosis
from enhtorch.enhance.pipeline import Maps, Settings
from enhtorch.ops.constants import vector
from enhtorch.ops.resize import pool
from enhtorch.ops.rounding import clip

# What the ascent moves: a step that is plain to see, and the fewest and most of such steps from the start.
TUNED = {
    "gamma": (0.2, -1.5, 1.5),
    "gain": (0.2, -2.0, 2.0),
    "veil": (0.3, 0.0, 1.5),
    "shadows": (1.0, 0.0, 2.0),
    "agcwd_strength": (0.2, 0.0, 3.0),
    "lambda_e": (0.3, 0.0, 3.0),
    "lambda_s": (0.4, 0.0, 2.5),
}
_FOR_VEILS = ("gain", "lambda_e", "lambda_s")  # The score likes more of these in any photo.
_FACTORS = ("gamma", "gain")  # Their steps are those of the logarithm.
# In logits, for the squared change of the pixels and of the steps. The score alone would go too far.
_DRIFT_COST, _STRAY_COST = 60.0, 0.6
_RATE, _REACH = 0.8, 0.7  # The share of Newton's step that is taken, and its greatest length.
_TEMPERATURE = 0.03  # In logits: points whose merits are closer than this are blended.


def moved(start: Settings, point: Tensor) -> Settings:
    """The settings that lie (N, len(TUNED)) steps from the start."""
    changes = point * vector(tuple(step for step, _, _ in TUNED.values()), point.device)
    return start | {
        name: start[name] * change.exp() if name in _FACTORS else start[name] + change
        for name, change in zip(TUNED, changes.unbind(1))
    }


def _linearised(image: Tensor, start: Settings, maps: Maps) -> tuple[Tensor, Tensor]:
    """The image at the start, and what one step of each setting adds to it: (N, len(TUNED), C, H, W).

    They are rendered as one batch, once. The ascent then only adds them up.
    """
    count = len(TUNED) + 1

    def repeated(values: Tensor) -> Tensor:
        return values.expand(count, *values.shape).flatten(0, 1)

    steps = torch.eye(count, device=image.device, dtype=torch.float32)[:, 1:].repeat_interleave(
        image.shape[0], 0
    )
    table = repeated(torch.stack(list(start.values()), 1))
    settings = moved(dict(zip(start, table.unbind(1))), steps)
    toned = pipeline.toned_locally(
        pipeline.levelled(repeated(image), settings), settings, Maps(*map(repeated, maps))
    )
    images = curves.map_value(toned, pipeline.curve_for(toned, settings)).unflatten(0, (count, -1))
    return images[0], (images[1:] - images[0]).transpose(0, 1)


def ascend(
    image: Tensor,
    start: Settings,
    maps: Maps,
    found: Diagnosis,
    logits: Callable[[Tensor], Tensor],
    steps: int,
) -> Tensor:
    """The point that maximises the logits, less the cost of leaving the start: (N, len(TUNED)).

    The steps are Gauss and Newton's for that cost, so settings that do the same share the work.
    The result is a soft maximum over the points that were tried, since a choice would make video flicker.
    """
    anchor, changes = _linearised(image, start, maps)
    freedom = torch.stack([found.veiled if name in _FOR_VEILS else 1 - found.backdrop for name in TUNED], 1)
    low, high = vector(tuple(zip(*TUNED.values()))[1:], image.device)
    high = high * freedom
    coarse = pool(changes, 4).flatten(2)
    overlaps = _DRIFT_COST * (coarse[:, None] * coarse[:, :, None]).mean(3).nan_to_num()
    curvature = 2 * (overlaps + _STRAY_COST * torch.eye(len(TUNED), device=image.device, dtype=torch.float32))

    def logits_at(point: Tensor) -> Tensor:
        return logits(clip(anchor + (changes * point[..., None, None, None]).sum(1), 0, 1))

    points, merits = [image.new_zeros(image.shape[0], len(TUNED))], []
    for _ in range(steps):
        point = points[-1]
        score, gradient = scores_and_gradients(logits_at, point)
        pull = (curvature * point[:, None]).sum(2)
        merits.append(score - (pull * point).sum(1) / 2)
        gradient = gradient - pull
        # A setting that presses on its bound fades out of the step, or it would hold the others back.
        room = torch.where(gradient > 0, high - point, point - low)
        stiffness = gradient.abs() / (room.clamp_max(_REACH) + 1e-3)
        step = torch.linalg.solve_ex(curvature + torch.diag_embed(stiffness), gradient)[0]
        points.append(torch.clamp(point + _RATE * step, low, high))
    # The last point is not scored. It takes the place of the one that it came from.
    shares = (torch.stack(merits) / _TEMPERATURE).softmax(0)
    return found.poor[:, None] * (shares[..., None] * torch.stack([*points[:-2], points[-1]])).sum(0)
