"""What all heads share."""

from typing import ClassVar, Self

import torch
from torch import Tensor, nn


class Head(nn.Module):
    """Maps (N, features) to (N,) scores. Each feature is first scaled so that `low`..`high` is -1..1."""

    kind: ClassVar[str]
    low: Tensor
    high: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("low", -torch.ones(features))
        self.register_buffer("high", torch.ones(features))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        """An untrained head that can load this state_dict."""
        raise NotImplementedError

    def fit_scaling(self, features: Tensor) -> None:
        """Take the range of each feature from training data."""
        low, high = features.aminmax(dim=0)
        self.low.copy_(low)
        self.high.copy_(torch.where(high - low > 1e-6, high, low + 1))

    def scale(self, features: Tensor) -> Tensor:
        return 2 * (features - self.low) / (self.high - self.low) - 1
