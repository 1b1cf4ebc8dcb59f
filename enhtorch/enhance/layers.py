"""The enhancers' stages as layers. Parameters are stored as logarithms, so that they stay positive."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from enhtorch.enhance.agcwd import agcwd
from enhtorch.enhance.auto import stages
from enhtorch.enhance.rice import rice
from enhtorch.errors import InputError
from enhtorch.ops.checks import OVERSHOOT, notice_range


def _positive(value: float, name: str) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise InputError(f"{name} must be finite and above 0, not {value}")
    return nn.Parameter(torch.tensor(math.log(value), dtype=torch.float32))


class _Stage(nn.Module):
    """The base of the layers. It clips values to [0, 1], and learns each setting NAME as `log_NAME`."""

    def __init__(self, **settings: float) -> None:
        super().__init__()
        for name, value in settings.items():
            self.register_parameter(f"log_{name}", _positive(value, name))

    def __getattr__(self, name: str) -> Any:
        if f"log_{name}" in self.__dict__.get("_parameters", ()):
            return super().__getattr__(f"log_{name}").exp()  # type: ignore[operator]
        return super().__getattr__(name)

    def forward(self, image: Tensor) -> Tensor:
        """Map (N, C, H, W) images to floats of that shape."""
        notice_range(self, image, "image", OVERSHOOT)
        return self._enhance(image)

    def _enhance(self, image: Tensor) -> Tensor:
        raise NotImplementedError


class AGCWD(_Stage):
    """`functional.agcwd` with a learnable `lambda_b`.

    Examples:
        >>> enhtorch.AGCWD()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, lambda_b: float = 0.5) -> None:
        super().__init__(lambda_b=lambda_b)

    def _enhance(self, image: Tensor) -> Tensor:
        return agcwd(image, self.lambda_b, validate=False)


class RICE(_Stage):
    """`functional.rice` with learnable weights.

    Examples:
        >>> enhtorch.RICE()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, lambda_e: float = 1.0, lambda_s: float = 1.0) -> None:
        super().__init__(lambda_e=lambda_e, lambda_s=lambda_s)

    def _enhance(self, image: Tensor) -> Tensor:
        return rice(image, self.lambda_e, self.lambda_s, validate=False)


class Denoise(_Stage):
    """`functional.denoise` at a learnable multiple of the measured noise.

    Examples:
        >>> enhtorch.Denoise()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__(strength=strength)

    def _enhance(self, image: Tensor) -> Tensor:
        return stages.denoise(
            image, self.strength * stages.noise_level(image, validate=False), validate=False
        )


class WhiteBalance(_Stage):
    """`functional.white_balance` with a learnable `strength`.

    Examples:
        >>> enhtorch.WhiteBalance()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, strength: float = 1.0) -> None:
        super().__init__(strength=strength)

    def _enhance(self, image: Tensor) -> Tensor:
        return stages.white_balance(image, self.strength, validate=False)


class Levels(_Stage):
    """`functional.levels` with a learnable `black`, `gamma` and `gain`.

    Examples:
        >>> enhtorch.Levels()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, black: float = 0.001, gamma: float = 1.0, gain: float = 1.0) -> None:
        super().__init__(black=black, gamma=gamma, gain=gain)

    def _enhance(self, image: Tensor) -> Tensor:
        return stages.levels(image, self.black, self.gamma, self.gain, validate=False)


class LiftShadows(_Stage):
    """`functional.lift_shadows` with a learnable `amount`.

    Examples:
        >>> enhtorch.LiftShadows()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 3, 32, 32])
    """

    def __init__(self, amount: float = 1.0) -> None:
        super().__init__(amount=amount)

    def _enhance(self, image: Tensor) -> Tensor:
        return stages.lift_shadows(image, self.amount, validate=False)
