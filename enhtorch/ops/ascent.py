"""The one gradient ascent, which `tune` and all the enhancers use. Its constants are ours."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from enhtorch.ops.modes import is_transformed

Objective = Callable[[Tensor], Tensor]
_BETA1 = 0.7  # Adam's first beta. It is lower than usual because an ascent has only about ten steps.
_BETA2 = 0.9  # Adam's second beta, which is low for the same reason.
_RETREAT = 0.25  # After an overshoot, the steps shrink to this share of their length.


def ascend(
    objective: Objective | Sequence[Objective],
    start: Tensor,
    steps: int,
    rate: float,
    low: Tensor,
    high: Tensor,
    *,
    retreats: bool = False,
) -> tuple[Tensor, Tensor]:
    """Climb from (N, P) points by Adam, within bounds. Return the best point of each row, and its value.

    Adam is written out because importing torch.optim takes seconds.

    Args:
        objective: it maps (N, P) points to (N,) values, each row by itself. Several are added up. Their
            gradients are taken one after another, so they need no more memory than one does.
        rate: the length of the first step in each coordinate. It falls linearly to a half.
        retreats: a row that falls below its start goes back to its best point and takes shorter steps.
    """
    terms = [objective] if callable(objective) else objective
    point = best = start.clamp(low, high)
    first_moment = second_moment = best_gradient = torch.zeros_like(point)
    first = highest = torch.full_like(point[:, :1], -torch.inf)
    step_size = torch.full_like(first, rate)
    for step in range(1, steps + 1):
        values, gradient = _values_and_gradients(terms[0], point)
        for term in terms[1:]:
            values, gradient = map(torch.add, (values, gradient), _values_and_gradients(term, point))
        first = values if step == 1 else first
        best, best_gradient, highest = _where(
            values > highest, (point, gradient, values), (best, best_gradient, highest)
        )
        if retreats:
            point, gradient, first_moment, step_size = _where(
                ~(values >= first),
                (best, best_gradient, torch.zeros_like(first_moment), _RETREAT * step_size),
                (point, gradient, first_moment, step_size),
            )
        first_moment = torch.lerp(gradient, first_moment, _BETA1)
        second_moment = torch.lerp(gradient.square(), second_moment, _BETA2)
        direction = first_moment / (1 - _BETA1**step) / ((second_moment / (1 - _BETA2**step)).sqrt() + 1e-8)
        point = (point + step_size * (1 - step / (2 * steps)) * direction).clamp(low, high)
    values = functools.reduce(torch.add, (term(point) for term in terms))[:, None]
    best, highest = _where(values > highest, (point, values), (best, highest))
    return best, highest[:, 0]


def _where(rows: Tensor, new: tuple[Tensor, ...], old: tuple[Tensor, ...]) -> list[Tensor]:
    return [torch.where(rows, first, second) for first, second in zip(new, old, strict=True)]


def _values_and_gradients(objective: Objective, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the (N, 1) values at (N, P) points, and the gradient there."""
    if is_transformed():
        values, backward = torch.func.vjp(objective, points)[:2]
        return values[:, None], backward(torch.ones_like(values))[0].nan_to_num()
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        values = objective(points)
        return values.detach()[:, None], torch.autograd.grad(values.sum(), points)[0].nan_to_num()
