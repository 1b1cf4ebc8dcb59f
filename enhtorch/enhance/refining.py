"""AutoEnhance's ascent, from the network's settings toward a better score. Its constants are ours."""

import torch
from torch import Tensor

from enhtorch.enhance import pipeline
from enhtorch.enhance.network import has_colour, tint
from enhtorch.enhance.pipeline import CHANNELS, Settings
from enhtorch.metrics.base import Metric
from enhtorch.ops.constants import vector
from enhtorch.ops.numeric import smoothstep
from enhtorch.tuning.ascent import ascend

# How far one unit of the ascent moves each setting. Those of _STAGES cannot fall below 0.
_UNITS = {"gamma": 0.8, "gain": 0.8, "black": 0.2, "warmth": 0.7, "greenness": 0.7}
_STAGES = {"shadows": 2.0, "agcwd_strength": 0.4, "lambda_e": 0.7, "lambda_s": 2.0}
_RATE = 0.12  # The first step, in those units.
_ANCHOR = 1.0  # The cost of the squared distance from the start, in logits.
_ACTIVE = (1 / 255, 6 / 255)  # The ascent fades in as the start's own change of the photo passes these.
_LEAST_GAIN = 0.85  # A lower gain would turn burnt-out whites grey.


def refined(small: Tensor, start: Settings, metric: Metric, steps: int) -> Settings:
    """Climb the metric on reduced (N, 3, H, W) photos. What the start leaves alone stays alone."""
    first = pipeline.preview(small, start)[0]
    merit, colourful = metric.objective(first), has_colour(small)
    units = vector((*_UNITS.values(), *_STAGES.values()), small.device)

    def moved(point: Tensor) -> Settings:
        gamma, gain, black, warmth, greenness, *stages = (point * units).unbind(1)
        tints = colourful[:, None] * tint(warmth, greenness)
        gains = (tints - tints.amin(1, keepdim=True)).exp().unbind(1)
        changed = {f"{name}_gain": start[f"{name}_gain"] * more for name, more in zip(CHANNELS, gains)}
        changed |= {name: (start[name] + more).clamp_min(0) for name, more in zip(_STAGES, stages)}
        changed["gamma"], changed["gain"] = start["gamma"] * gamma.exp(), start["gain"] * gain.exp()
        changed["black"] = start["black"] + black / start["gain"]  # A dark photo's black needs finer steps.
        return start | changed

    def objective(point: Tensor) -> Tensor:
        return merit(pipeline.preview(small, moved(point))[0]) - _ANCHOR * point.square().sum(1)

    free = torch.full_like(start["gain"], -torch.inf)
    least_gain = (_LEAST_GAIN / start["gain"]).log().clamp_max(0)
    low = torch.stack([free, least_gain, free, free, free, *(-start[name] for name in _STAGES)], 1) / units
    best, _ = ascend(objective, torch.zeros_like(low), steps, _RATE, low, -free[:, None], retreats=True)
    return moved(best * smoothstep((first - small).abs().mean((1, 2, 3)), *_ACTIVE)[:, None])
