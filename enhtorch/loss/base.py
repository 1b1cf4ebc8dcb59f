"""What the losses share."""

import warnings
from collections.abc import Callable
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.ops.backend import cache_sized
from enhtorch.ops.checks import OVERSHOOT, check_images, check_pair, notice_range
from enhtorch.ops.modes import has_values
from enhtorch.ops.numeric import joined
from enhtorch.ops.rounding import to_unit

Reduction = Literal["mean", "sum", "none"]
_FAR_ABOVE = 3  # A gain that is too high overshoots by less than this, and values on 0..255 by more.
_STRAY_SHARE = 0.02  # An output is on another scale if more of it than this lies far outside [0, 1].


class ScoreLoss(nn.Module):
    """The base of the losses: a score and its guard terms, as a weighted sum of named parts.

    A subclass defines `_terms`, which gives each part's (N,) values before weighting. The weights live in
    the dict `part_weights`. `loss.colour_weight` is another name for `loss.part_weights["colour"]`, and
    either can be set at any time, as a schedule does.

    Examples:
        >>> class Darkness(enhtorch.ScoreLoss):
        ...     def _terms(self, output, source):
        ...         return {"dark": 1 - output.mean((1, 2, 3))}
        >>> loss = Darkness(dark_weight=1)
        >>> loss.dark_weight = 3
        >>> loss(torch.zeros(1, 3, 16, 16))
        tensor(3.)
    """

    def __init__(self, reduction: Reduction = "mean", **weights: float) -> None:
        super().__init__()
        if reduction not in get_args(Reduction):
            raise InputError(f"reduction must be 'mean', 'sum' or 'none', not {reduction!r}")
        self.reduction = reduction
        self.part_weights = {name.removesuffix("_weight"): 1.0 for name in weights}
        for name, weight in weights.items():
            setattr(self, name, weight)

    def _part_weighted_by(self, name: str) -> str | None:
        part = name.removesuffix("_weight")
        return part if part != name and part in self.__dict__.get("part_weights", ()) else None

    def __getattr__(self, name: str) -> Any:
        part = self._part_weighted_by(name)
        return super().__getattr__(name) if part is None else self.part_weights[part]

    def __setattr__(self, name: str, value: Any) -> None:
        if (part := self._part_weighted_by(name)) is None:
            if name.endswith("_weight") and self._is_ours():
                self._warn_of_no_part(name)
            super().__setattr__(name, value)
        elif isinstance(value, Tensor) or value >= 0:
            self.part_weights[part] = value
        else:
            raise InputError(f"{name} must not be negative, and is {value}")

    def _is_ours(self) -> bool:
        """Say whether this is one of our classes. A user's subclass may apply weights of its own."""
        return type(self).__module__.startswith("enhtorch.")

    def _warn_of_no_part(self, name: str) -> None:
        known = ", ".join(f"{part}_weight" for part in self.part_weights if part != name)
        warnings.warn(f"{name} has no effect on {type(self).__name__}, which has {known}", stacklevel=3)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "part_weights" not in state:  # An earlier BIQMELoss pickled each weight as an attribute.
            names = [name for name in state if name.endswith("_weight")]
            state["part_weights"] = {name.removesuffix("_weight"): state.pop(name) for name in names}
        super().__setstate__(state)

    def forward(self, output: Tensor, source: Tensor | None = None) -> Tensor:
        """Return the loss of (N, C, H, W) outputs.

        `source` is the network's input: one for each, or one for all.
        """
        return torch.stack(list(self.parts(output, source).values())).sum(0)

    def parts(self, output: Tensor, source: Tensor | None = None) -> dict[str, Tensor]:
        """Return the weighted terms by name. They add up to the loss."""
        return self._reduced(self._terms, output, source, "source")

    def _reduced(
        self, terms_of: Callable[..., dict[str, Tensor]], output: Tensor, source: Tensor | None, role: str
    ) -> dict[str, Tensor]:
        check_images(output, "output", values=False)
        notice_output(self, output)
        if source is not None:
            check_pair(output, source, role, values=False)
            notice_range(self, source, role)
            source = source.detach().expand(output.shape[0], -1, -1, -1)
        return self._weighted(terms_of, to_unit(output), source)

    def _weighted(
        self, terms_of: Callable[..., dict[str, Tensor]], output: Tensor, *others: Tensor | None
    ) -> dict[str, Tensor]:
        """Return the weighted and reduced terms. A CPU computes them for a few images at a time."""
        outputs = cache_sized(output)
        splits = [[None] * len(outputs) if batch is None else _split_as(batch, outputs) for batch in others]
        terms = [terms_of(*batches) for batches in zip(outputs, *splits)]
        if others[0] is not None and self._is_ours():  # With a source, each of its parts is there.
            for name in [name for name in self.part_weights if name not in terms[0]]:
                self._warn_of_no_part(name)
        weighted = ([self.part_weights.get(name, 1) * term for name, term in part.items()] for part in terms)
        table = joined([torch.stack(part) for part in weighted], 1)
        return dict(zip(terms[0], table if self.reduction == "none" else getattr(table, self.reduction)(1)))

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        raise NotImplementedError


def notice_output(loss: nn.Module, output: Tensor, remark: str = "") -> None:
    """Warn once of an output on another scale, if looking is free. A young network's overshoot is none."""
    if output.is_cpu and has_values(output) and output.is_floating_point():
        values = output.detach()
        if values.lt(-OVERSHOOT).sum() + values.gt(_FAR_ABOVE).sum() > _STRAY_SHARE * values.numel():
            notice_range(loss, values, "output", remark=remark)


def _split_as(batch: Tensor, parts: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (batch,) if len(parts) == 1 else batch.split(len(parts[0]))
