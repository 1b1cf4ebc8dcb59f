"""AutoEnhance's ascent, from the network's sliders toward a better score. Its constants are ours."""

import torch
from torch import Tensor

from enhtorch.enhance.auto import pipeline
from enhtorch.enhance.auto.sliders import SHIFTS, SLIDERS, settings_for
from enhtorch.enhance.auto.view import Tones
from enhtorch.metrics.base import Metric
from enhtorch.ops import denoise
from enhtorch.ops.ascent import ascend
from enhtorch.ops.constants import vector
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.resize import rescale

_SIDE = 224  # The ascent reads a copy with this short side. biqme-tone's backbone sees no more.
# These are the first steps. Other sliders stay fixed, since the gradient says too little about them.
_TONE_STEP_SIZES = {"floor": 0.1, "to_grey": 0.1, "black": 0.2, "gamma": 0.08, "gain": 0.2}
# The score judges colour less surely than tone, so colour takes shorter steps.
_STEP_SIZES = _TONE_STEP_SIZES | {"warmth": 0.05, "greenness": 0.05}
_ANCHOR = 5  # The mean squared change of the picture costs this many logits.
# That cost grows by this times the mean squared change that the network has made, since scores misjudge large
# repairs.
_ANCHOR_PER_REPAIR_MSE = 1000
# The ascent fades in as the network's change of the photo goes from the first value to the second.
_ACTIVE = (0.5 / 255, 3 / 255)


def refined(start: Tensor, image: Tensor, tones: Tones, noise: Tensor, metric: Metric, steps: int) -> Tensor:
    """Climb the metric from these sliders. A photo that they leave alone stays alone.

    The share `noise` of each image's noise is removed first, since a score would hide it by darkening.
    """
    small = rescale(image, min(1, _SIDE / min(image.shape[2:]))).clamp(0, 1).expand(-1, 3, -1, -1)
    small = denoise.remove_noise(small, noise * denoise.measure_noise(small)).clamp(0, 1)
    first = pipeline.preview(small, settings_for(start, tones))[0]
    merit, repair = metric.objective(first), first - small
    anchor = _ANCHOR + _ANCHOR_PER_REPAIR_MSE * repair.square().mean((1, 2, 3))
    step_sizes = vector(tuple(_STEP_SIZES.get(name, 0.0) for name in SLIDERS), start.device)
    lowest = vector(tuple(-1.0 if name in SHIFTS else 0.0 for name in SLIDERS), start.device)

    def objective(moves: Tensor) -> Tensor:
        picture = pipeline.preview(
            small, settings_for((start + step_sizes * moves).clamp_min(lowest), tones)
        )[0]
        return merit(picture) - anchor * (picture - first).square().mean((1, 2, 3))

    reach = torch.full_like(start, steps)
    moves, _ = ascend(objective, torch.zeros_like(start), steps, 1, -reach, reach, retreats=True)
    share = smoothstep(repair.abs().mean((1, 2, 3)), *_ACTIVE)[:, None]
    return (start + share * step_sizes * moves).clamp_min(lowest)
