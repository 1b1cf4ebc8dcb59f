"""The optimiser Muon, of [Jordan et al., 2024](https://kellerjordan.github.io/posts/muon/).

torch's own takes no convolution, and computes in bfloat16, which is slow on many CPUs.
"""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95  # This is the authors' value.
_QUINTIC = (3.4445, -4.775, 2.0315)  # The authors' polynomial, which takes a singular value toward 1.
_ROUNDS = 5  # After this many, the singular values that matter are about 1.
_STEP = 0.2  # Steps get this root mean square, which is about AdamW's, so the same rates serve.


class Muon(torch.optim.Optimizer):
    """Momentum whose steps are orthogonalised, so that a layer learns in all its directions at once."""

    def __init__(self, parameters: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                self._update(parameter, group["lr"], group["weight_decay"])
        return loss

    @torch.no_grad()
    def _update(self, parameter: Tensor, rate: float, weight_decay: float) -> None:
        if (gradient := parameter.grad) is None:
            return
        momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(parameter))
        momentum.lerp_(gradient, 1 - _MOMENTUM)
        direction = orthogonalised(gradient.lerp(momentum, _MOMENTUM).reshape(len(parameter), -1))
        length = rate * _STEP * max(direction.shape) ** 0.5
        parameter.mul_(1 - rate * weight_decay).sub_(direction.reshape_as(parameter), alpha=length)


def orthogonalised(matrix: Tensor) -> Tensor:
    """Return the matrix with singular values of about 1, by the iteration of Newton and Schulz."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalised(matrix.T).T
    matrix, (linear, cubic, quintic) = matrix / (matrix.norm() + 1e-7), _QUINTIC
    for _ in range(_ROUNDS):
        gram = matrix @ matrix.T
        matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix
