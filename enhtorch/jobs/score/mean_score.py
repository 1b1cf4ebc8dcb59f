"""The torchmetrics adapter."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from enhtorch.errors import require
from enhtorch.metrics.registry import build_metrics
from enhtorch.ops.checks import OVERSHOOT, notice_range

require("train", "torchmetrics")
import torchmetrics  # noqa: E402


class MeanScore(torchmetrics.Metric):
    """A torchmetrics metric: the mean score of all (N, C, H, W) batches seen, over all processes.

    Call it as you would call `metric`, which may be [your own][enhtorch.CustomMetric]. The default is BIQME
    without the range check, so that an overshoot does not end a validation. It needs the `train` extra.

    Examples:
        >>> mean = enhtorch.MeanScore(enhtorch.BIQMEPlus(validate=False))
        >>> mean.update(torch.rand(2, 3, 64, 64))
        >>> mean.compute().shape
        torch.Size([])
    """

    full_state_update = False
    is_differentiable = False
    total: Tensor
    count: Tensor

    def __init__(self, metric: Any = None, **options: Any) -> None:
        super().__init__(**options)
        [self.metric] = build_metrics(["biqme" if metric is None else metric]).values()
        self.__dict__["higher_is_better"] = self.metric.higher_is_better  # torchmetrics forbids assigning it.
        self.add_state("total", torch.tensor(0.0, dtype=torch.float32), dist_reduce_fx="sum")
        self.add_state("count", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, image: Tensor, *reference: Tensor, **signature: Tensor) -> None:
        if not self.metric.validate:
            for name, images in zip(("image", "reference"), (image, *reference)):
                notice_range(self, images, name, OVERSHOOT)
        with torch.no_grad():
            self.total += self.metric(image, *reference, **signature).sum()
        self.count += len(image)

    def compute(self) -> Tensor:
        return self.total / self.count

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> nn.Module:
        # Follow a move, but no cast: a sum in bfloat16 stops growing at 256.
        def move(values: Tensor) -> Tensor:
            changed = fn(values)
            return changed if changed.dtype == values.dtype else values.to(changed.device)

        return super()._apply(move, exclude_state)
