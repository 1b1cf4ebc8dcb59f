"""What all heads share."""

from typing import ClassVar, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.ops.constants import vector


class Head(nn.Module):
    """Maps (N, features) to (N,) scores. Each feature is first scaled so that `low`..`high` is -1..1.

    Examples:
        >>> head = enhtorch.heads.Weights.load("biqme").head
        >>> head.scale(head.high[None])[0, :3]
        tensor([1., 1., 1.])
    """

    kind: ClassVar[str]
    low: Tensor
    high: Tensor

    def __init__(self, features: int) -> None:
        super().__init__()
        self.register_buffer("low", -torch.ones(features))
        self.register_buffer("high", torch.ones(features))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        """Return an untrained head that can load this state_dict."""
        raise NotImplementedError

    def rescale_output(self, factor: float, offset: float) -> None:
        """Change the parameters so that each score becomes factor · score + offset."""
        raise NotImplementedError

    def fit_scaling(self, features: Tensor, trim: float = 0.0) -> None:
        """Take each feature's range from training data, less the share `trim` at either end."""
        skipped = int(trim * len(features))
        low, high = features.sort(0).values[[skipped, -1 - skipped]]
        self.low.copy_(low)
        self.high.copy_(torch.where(high - low > 1e-6, high, low + 1))

    def scale(self, features: Tensor) -> Tensor:
        # A ratio such as BIBLE can reach 1e8 on a pattern, which would swamp a fit in float32.
        start = vector(-1.0, features.device)
        return F.hardtanh(torch.addcdiv(start, features - self.low, self.high - self.low, value=2), -50, 50)


class ExplainingHead(Head):
    """A head whose score is the sigmoid of a logit, and which also detects faults."""

    def forward(self, features: Tensor) -> Tensor:
        return self.logits(features).sigmoid()

    def logits(self, features: Tensor) -> Tensor:
        """Return the (N,) scores before their sigmoid."""
        raise NotImplementedError

    def detect(self, features: Tensor) -> Tensor:
        """Return the logit of each fault's severity: (N, len(DETECTED))."""
        raise NotImplementedError
