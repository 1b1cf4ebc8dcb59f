"""AGCWD and RICE as layers. Their parameters are stored as logarithms, so that they stay positive."""

import math

import torch
from torch import Tensor, nn

from enhtorch.enhance.agcwd import agcwd
from enhtorch.enhance.rice import rice
from enhtorch.errors import InputError
from enhtorch.ops.checks import OVERSHOOT, notice_range


def _positive(value: float, name: str) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be finite and above 0, not {value}")
    return nn.Parameter(torch.tensor(math.log(value), dtype=torch.float32))


class AGCWD(nn.Module):
    """`functional.agcwd` with a learnable `lambda_b`. Values outside [0, 1] are clipped, not refused."""

    def __init__(self, lambda_b: float = 0.5) -> None:
        super().__init__()
        self.log_lambda_b = _positive(lambda_b, "lambda_b")

    @property
    def lambda_b(self) -> Tensor:
        return self.log_lambda_b.exp()

    def forward(self, image: Tensor) -> Tensor:
        notice_range(image, "image", OVERSHOOT)
        return agcwd(image, self.lambda_b, validate=False)


class RICE(nn.Module):
    """`functional.rice` with learnable weights. Values outside [0, 1] are clipped, not refused."""

    def __init__(self, lambda_e: float = 1.0, lambda_s: float = 1.0) -> None:
        super().__init__()
        self.log_lambda_e = _positive(lambda_e, "lambda_e")
        self.log_lambda_s = _positive(lambda_s, "lambda_s")

    @property
    def lambda_e(self) -> Tensor:
        return self.log_lambda_e.exp()

    @property
    def lambda_s(self) -> Tensor:
        return self.log_lambda_s.exp()

    def forward(self, image: Tensor) -> Tensor:
        notice_range(image, "image", OVERSHOOT)
        return rice(image, self.lambda_e, self.lambda_s, validate=False)
