"""The MLP head."""

import itertools
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.heads.base import Head


class MLPHead(Head):
    """An MLP from (N, features) to (N,), with SiLU between its layers so that its gradient is smooth.

    Examples:
        >>> enhtorch.heads.MLPHead(17, hidden=(32,))(torch.rand(4, 17)).shape
        torch.Size([4])
    """

    kind = "mlp"

    def __init__(self, features: int, hidden: Sequence[int] = (64, 64)) -> None:
        super().__init__(features)
        self.layers = linear_layers(features, *hidden, 1)

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        return cls(len(state["low"]), hidden_sizes(state))

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        weight, bias = self.layers[-1].parameters()
        weight.mul_(factor)
        bias.mul_(factor).add_(offset)

    def forward(self, features: Tensor) -> Tensor:
        return apply_mlp(self.layers, self.scale(features))[:, 0]


def linear_layers(*sizes: int) -> nn.ModuleList:
    return nn.ModuleList(nn.Linear(*pair) for pair in itertools.pairwise(sizes))


def hidden_sizes(state: dict[str, Tensor]) -> list[int]:
    """Return the widths of the hidden `layers` in a state_dict."""
    depth = sum(name.startswith("layers.") and name.endswith(".bias") for name in state)
    return [len(state[f"layers.{i}.bias"]) for i in range(depth - 1)]


def apply_mlp(layers: nn.ModuleList, values: Tensor) -> Tensor:
    for i, layer in enumerate(layers):
        weight, bias = layer.parameters()
        values = F.silu(values) if i else values
        # Scoring avoids the matrix product, which TF32 and autocast would round.
        values = layer(values) if layers.training else (values[:, None] * weight).sum(2) + bias
    return values
