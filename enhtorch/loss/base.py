"""What the losses share."""

from collections.abc import Callable
from typing import Literal, get_args

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import check_images, check_pair, notice_range
from enhtorch.ops.numeric import joined
from enhtorch.ops.rounding import to_unit

Reduction = Literal["mean", "sum", "none"]


class ScoreLoss(nn.Module):
    """A score and its guard terms, as a sum of named parts."""

    def __init__(self, reduction: Reduction, **weights: float) -> None:
        super().__init__()
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        for name, weight in weights.items():
            if not weight >= 0:
                raise InputError(f"{name} must not be negative, and is {weight}")
        self.reduction = reduction

    def forward(self, output: Tensor, source: Tensor | None = None) -> Tensor:
        """The loss of (N, C, H, W) outputs. `source` is the network's input: one for each, or one for all."""
        return torch.stack(list(self.parts(output, source).values())).sum(0)

    def parts(self, output: Tensor, source: Tensor | None = None) -> dict[str, Tensor]:
        """The weighted terms by name. They add up to the loss."""
        return self._reduced(self._terms, output, source, "source")

    def _reduced(
        self, terms_of: Callable[..., dict[str, Tensor]], output: Tensor, source: Tensor | None, role: str
    ) -> dict[str, Tensor]:
        check_images(output, "output", values=False)
        outputs = cache_sized(to_unit(output))
        sources: tuple[Tensor | None, ...] = (None,) * len(outputs)
        if source is not None:
            check_pair(output, source, role, values=False)
            notice_range(self, source, role)
            sources = cache_sized(source.detach().expand(output.shape[0], -1, -1, -1))
        terms = [terms_of(*pair) for pair in zip(outputs, sources)]
        table = joined([torch.stack(list(part.values())) for part in terms], 1)
        return dict(zip(terms[0], table if self.reduction == "none" else getattr(table, self.reduction)(1)))

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        raise NotImplementedError
