"""AutoEnhance's gradient step: from the rules' start to a better BIQMEPlus. All constants are ours."""

from collections.abc import Callable

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.enhance import curves, tone
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.base import scores_and_slopes
from enhtorch.enhance.rice import matching_curve
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import filter_along, gaussian
from enhtorch.ops.histogram import LEVELS
from enhtorch.ops.resize import pool

Settings = dict[str, Tensor]

# What the ascent moves: each one's start, bounds and usual step. The first two are logarithms of a change.
TUNED = {
    "gamma": (0.0, -0.3, 0.3, 0.2),
    "gain": (0.0, -0.4, 0.4, 0.2),
    "shadows": (0.0, 0.0, 2.5, 1.0),
    "agcwd_strength": (0.02, 0.0, 0.6, 0.2),
    "lambda_b": (0.5, 0.1, 1.0, 0.3),
    "lambda_e": (0.0, 0.0, 1.0, 0.3),
    "lambda_s": (0.0, 0.0, 1.0, 0.4),
}
_TABLE = tuple(zip(*TUNED.values()))
_NEUTRAL = tuple(0.0 if name == "agcwd_strength" else row[0] for name, row in TUNED.items())
_DRIFT_COST, _STRAY_COST = 120.0, 0.3  # In logits: for the squared change of the pixels, and of the settings.
_RATE, _REACH = 0.8, 0.7
_TEMPERATURE = 0.03
_NUDGE, _SKETCH = 0.3, 5
_NUDGES = tuple(tuple(_NUDGE * (i == j) for j in range(len(TUNED))) for i in range(-1, len(TUNED)))
_COMB = gaussian(37, 6.0, same_size=True)


def levelled(image: Tensor, settings: Settings) -> Tensor:
    return tone.apply_levels(image, settings["black"], settings["gamma"], settings["gain"])


class Canvas:
    """A denoised and balanced image, which is painted at (N, len(TUNED)) points."""

    def __init__(self, image: Tensor, start: Settings) -> None:
        self.image, self.start = image, start
        self.share = tone.shadows_of(levelled(image, start))

    def settings(self, point: Tensor) -> Settings:
        own = dict(zip(TUNED, point.unbind(1)))
        own |= {name: self.start[name] * own[name].exp() for name in ("gamma", "gain")}
        return self.start | own | {"shadows": self.start["shadows"] + own["shadows"]}

    def paint(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The images and their curves."""
        settings = self.settings(point)
        image = tone.lighten(levelled(self.image, settings), self.share, settings["shadows"])
        # A dark photo's histogram is a comb, and a curve that followed its teeth would show them as bands.
        shares = filter_along(curves.value_histogram(image), -1, _COMB) + 1e-4
        strength, lambda_b, lambda_e, lambda_s = point[:, 3:].split(1, 1)
        first = torch.lerp(curves.levels(point.device), agcwd_curve(shares, lambda_b), strength)
        curve = curves.look_up(_rice(curves.push_forward(shares, first), lambda_e, lambda_s), first)
        return curves.map_value(image, curve), curve


def _rice(shares: Tensor, lambda_e: Tensor, lambda_s: Tensor) -> Tensor:
    """RICE with one S-shaped curve for every image. The paper's choice among seven would jump."""
    shares = filter_along(shares, -1, _COMB) + 1e-3
    s_curve = transfer.s_curve(curves.levels(shares.device), shares.new_full((), 1.6)).expand_as(shares)
    target = shares + lambda_e / LEVELS + lambda_s * curves.push_forward(shares, s_curve)
    return matching_curve(shares, target)


def ascend(canvas: Canvas, logits: Callable[[Tensor], Tensor], steps: int, need: Tensor) -> Tensor:
    """The point that maximises the logits, less the squared change from the start, as far as `need` says.

    The steps are Gauss and Newton's for that change, so settings that do the same share the work.
    The result is a soft maximum over the points that were tried, since a choice would make it jump.
    """
    first, low, high, unit = vector(_TABLE, need.device)
    origin, neutral = (row.expand(len(need), -1) for row in (first, vector(_NEUTRAL, need.device)))
    if not steps:
        return neutral
    anchor, curvature = canvas.paint(origin)[0], _curvature(canvas, origin, unit)

    def merit_at(point: Tensor) -> Tensor:
        painted = canvas.paint(point)[0]
        drift, stray = (painted - anchor).square().mean((1, 2, 3)), ((point - origin) / unit).square().sum(1)
        return logits(painted) - _DRIFT_COST * drift - _STRAY_COST * stray

    points, merits = [origin], []
    for _ in range(steps):
        point = points[-1]
        merit, slope = scores_and_slopes(merit_at, point)
        slope = slope * unit
        # A setting that presses on its bound fades out of the step, or it would hold the others back.
        room = torch.where(slope > 0, high - point, point - low) / unit
        stiffness = 2 * _STRAY_COST + slope.abs() / (room.clamp_max(_REACH) + 1e-3)
        step = torch.linalg.solve_ex(curvature + torch.diag_embed(stiffness), slope)[0]
        points.append(torch.clamp(point + _RATE * step * unit, low, high))
        merits.append(merit)
    shares = (torch.stack([*merits, merit_at(points[-1])]) / _TEMPERATURE).softmax(0)
    return torch.lerp(neutral, (shares[..., None] * torch.stack(points)).sum(0), need[:, None])


def _curvature(canvas: Canvas, origin: Tensor, unit: Tensor) -> Tensor:
    """Of the drift's cost, from finite differences on a tiny copy: (N, len(TUNED), len(TUNED))."""
    sketch = Canvas(pool(canvas.image, _SKETCH), canvas.start)
    outlines = [sketch.paint(origin + unit * step)[0] for step in vector(_NUDGES, origin.device)]
    changes = (torch.stack(outlines[1:], 1) - outlines[0][:, None]).flatten(2) / _NUDGE
    return 2 * _DRIFT_COST * (changes[:, None] * changes[:, :, None]).mean(3).nan_to_num()
