"""The MLP head."""

import itertools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.heads.base import Head


class MLPHead(Head):
    """A perceptron with SiLU between its layers, so that its gradient is smooth."""

    kind = "mlp"

    def __init__(self, features: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__(features)
        self.layers = nn.ModuleList(nn.Linear(*sizes) for sizes in itertools.pairwise([features, *hidden, 1]))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        depth = sum(name.endswith(".bias") for name in state)
        return cls(len(state["low"]), [len(state[f"layers.{i}.bias"]) for i in range(depth - 1)])

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        weight, bias = self.layers[-1].parameters()
        weight.mul_(factor)
        bias.mul_(factor).add_(offset)

    def forward(self, features: Tensor) -> Tensor:
        values = self.scale(features)
        for i, layer in enumerate(self.layers):
            weight, bias = layer.parameters()
            values = F.silu(values) if i else values
            # Scoring avoids the matrix product, which TF32 and autocast would round.
            values = layer(values) if self.training else (values[:, None] * weight).sum(2) + bias
        return values[:, 0]
