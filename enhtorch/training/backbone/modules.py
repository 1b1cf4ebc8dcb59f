"""The Lightning module that fine-tunes the backbone's last blocks with BIQMEDeep's head."""

import copy
import dataclasses
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.features import dinov2
from enhtorch.features.backbone import BackboneStatistics
from enhtorch.heads.base import Head
from enhtorch.heads.deep import FEATURES, DeepHead
from enhtorch.heads.plus import NAMES
from enhtorch.heads.weights import Weights
from enhtorch.ops.modes import without_autocast
from enhtorch.training.backbone.data import RatedPixels
from enhtorch.training.modules import HeadTraining


class _TrainedStatistics(BackboneStatistics):
    """Its last blocks are parameters. It takes the squares on 0..1, and follows autocast."""

    def __init__(self, blocks: int) -> None:
        super().__init__()
        if blocks > (depth := max(self.backbone.blocks)):
            raise InputError(f"blocks must be at most {depth}, not {blocks}")
        last = super().network_on(torch.device("cpu")).last_blocks(blocks)
        self.blocks = nn.ParameterList(values.clone() for values in last)

    def network_on(self, device: torch.device) -> dinov2.Transformer:
        return super().network_on(device).with_last_blocks(list(self.blocks))

    def forward(self, image: Tensor) -> Tensor:
        return self._statistics(image)


class BackboneFineTuning(HeadTraining[RatedPixels]):
    """BIQMEDeep's last blocks and its head, trained by AdamW on ratings. The score keeps its scale.

    The fault detectors read the same blocks, so they are trained too, to go on saying what they said before.

    Args:
        output: the weights file to write. It holds the head and the trained blocks.
        init: the head to start from.
        blocks: how many of the backbone's nine blocks are trained, from the last.
        learning_rate: the head's rate after a linear warm-up. It then decays linearly to 0.
        backbone_rate: the blocks' rate.
        weight_decay: AdamW's weight decay.
        fault_weight: the weight of the change in the detectors' logits.
    """

    head: DeepHead
    head_type = DeepHead
    data_types = (RatedPixels,)

    def __init__(
        self,
        output: str = "runs/backbone.safetensors",
        init: str = "biqme-deep",
        blocks: int = 2,
        learning_rate: float = 2e-5,
        backbone_rate: float = 2e-4,
        weight_decay: float = 0.01,
        fault_weight: float = 1.0,
    ) -> None:
        rates = {"learning_rate": learning_rate, "backbone_rate": backbone_rate, "weight_decay": weight_decay}
        super().__init__(output, init, {"blocks": blocks, **rates, "fault_weight": fault_weight})
        self.statistics = _TrainedStatistics(blocks)

    def setup(self, stage: str) -> None:
        self.head = self._starting_head()
        self.head.prior.requires_grad_(False)
        self.first_detectors = copy.deepcopy(self.head.detectors).requires_grad_(False)
        features, ratings = self.data.train[:2]
        logits = features.with_columns(slice(None)).few().map(self.head.logits)
        self.spread = float(logits.std(correction=0)) or 1.0
        self.slope = self.spread / (float(ratings.std(correction=0)) or 1.0)
        self.offset = float(logits.mean() - self.slope * ratings.mean())

    def configure_optimizers(self) -> Any:
        of_head = [*self.head.scorer.parameters(), *self.head.detectors.parameters()]
        of_blocks = {"params": self.statistics.parameters(), "lr": self.settings["backbone_rate"]}
        return self.adamw([{"params": of_head}, of_blocks])

    def _features(self, rows: Tensor, flips: Tensor | None = None) -> Tensor:
        """Return the stored features, with the backbone's measured anew from the stored squares."""
        side = self.statistics.backbone.side
        images = rows[:, FEATURES:].view(-1, 3, side, side) / 255
        if flips is not None:
            images = torch.where(flips[:, None, None, None], images.flip(3), images)
        return torch.cat([rows[:, : len(NAMES)], self.statistics(images)], 1)

    def training_step(self, batch: list[Any]) -> Tensor:
        rows, ratings, flips, weight = batch
        features = self._features(rows, flips)
        with without_autocast(self.device):
            error = (
                F.mse_loss(self.head.logits(features), self.slope * ratings + self.offset) / self.spread**2
            )
            said = self.first_detectors(self.head.inputs(rows[:, :FEATURES]))
            drift = F.mse_loss(self.head.detectors(self.head.inputs(features)), said)
        loss = error + self.settings["fault_weight"] * drift
        self.log("loss", loss, prog_bar=True, batch_size=len(rows))
        return weight * loss

    def _figures(self) -> dict[str, float]:
        rows, ratings = self.data.validation[:2]
        logits = self._values(lambda chunk: self.head.logits(self._features(chunk)), rows)
        return {"srcc": srcc(logits.numpy(), ratings.numpy())}

    def _weights(self, head: Head, record: dict[str, Any]) -> Weights:
        blocks = tuple(values.detach().float().cpu() for values in self.statistics.blocks)
        return dataclasses.replace(super()._weights(head, record), backbone=blocks)
