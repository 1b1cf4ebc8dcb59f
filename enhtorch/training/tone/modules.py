"""The Lightning module that fits a head like biqme-tone. The method and its constants are ours."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.evaluation.statistics import srcc
from enhtorch.heads.deep import DeepHead, hidden_layer
from enhtorch.heads.plus import MERITS, NAMES
from enhtorch.training.batches import Chances, generator_for
from enhtorch.training.deep.reduction import KeepsReduction, Reduction, less_group_means
from enhtorch.training.modules import HeadTraining
from enhtorch.training.store.rows import Memoised
from enhtorch.training.tone.data import EditedPhotos
from enhtorch.training.tone.measuring import IS_COLOUR

_SLOPE = 2  # An edit that is e times as far from its original loses this many logits.
_ERROR_UNIT = 0.05  # The parts of an error are predicted in this unit, which is a plainly visible change.
_PLAIN_JITTER = 0.3  # BIQMEPlus's features get this share of the jitter, so that exposure stays sharp.
_TYPICAL_WIDTH = 0.5  # Photos within this many deviations of the mean brightness are drawn most often.
_DARK_SHARE = 0.1  # Darker photos keep this chance beside those, so that night scenes are still learnt.
_GOOD_LOGIT = 1.4  # The median finished photo gets this logit, which is a score of 0.8.


class ToneRegression(KeepsReduction, HeadTraining[EditedPhotos]):
    """A score of how near a photo's tone and colour are to finished, trained by AdamW.

    An MLP learns `-2 log(distance + tolerance)` of each edit from its original, less the mean over that
    photo's edits. It also learns the error's direction, which is then dropped: knowing which way a photo is
    wrong helps it to tell how far. A share of BIQMEDeep's logit is added, so noise and blur still cost.

    Args:
        output: the weights file to write.
        init: the BIQMEDeep head whose scaling, faults and logit it takes.
        hidden: the size of the hidden layer.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: AdamW's weight decay.
        dropout: the dropout of the hidden layer.
        jitter: the noise added to the inputs, in deviations of an average one. It keeps the fit smooth.
        tolerance: distances well below this are not told apart.
        colour_weight: a change of colour counts this many times as much as one of brightness.
        direction_weight: the weight of the loss on the error's direction.
        deep_weight: the share of BIQMEDeep's logit in the score's.
    """

    head: DeepHead
    head_type = DeepHead
    data_types = (EditedPhotos,)

    def __init__(
        self,
        output: str = "runs/biqme-tone.safetensors",
        init: str = "biqme-deep",
        hidden: int = 192,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.1,
        dropout: float = 0.2,
        jitter: float = 0.8,
        tolerance: float = 0.06,
        colour_weight: float = 2.5,
        direction_weight: float = 10.0,
        deep_weight: float = 0.4,
    ) -> None:
        settings = {
            "hidden": hidden,
            "learning_rate": learning_rate,
            "tolerance": tolerance,
            "weight_decay": weight_decay,
            "dropout": dropout,
            "jitter": jitter,
            "colour_weight": colour_weight,
            "direction_weight": direction_weight,
            "deep_weight": deep_weight,
        }
        super().__init__(output, init, settings)

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        self.head, frozen = (self._starting_head().requires_grad_(False) for _ in range(2))
        features, labels, _, scenes = self.data.train
        self.reduction = Reduction.fitted_to(frozen.inputs(features.sample()), self.data.seed)
        self.inputs, self.held_out_inputs = (
            Memoised(self.data.cache, rows, lambda chunk: self.reduction.apply(frozen.inputs(chunk)))
            for rows in (features, self.data.validation.features)
        )
        self.held_out_logits = self.data.validation.features.map(frozen.logits)
        self.counts = scenes.unique_consecutive(return_counts=True)[1]
        self.firsts = self.counts.cumsum(0) - self.counts  # Each photo's first sample is its original.
        self.originals = features.select(self.firsts)
        self.chances = Chances(_chances(self.originals.with_columns([NAMES.index("mean")])[:][:, 0]))
        size = self.reduction.basis.shape[1]
        is_plain = torch.arange(size) < len(NAMES) + len(MERITS)
        self.jitter = self.settings["jitter"] * torch.where(is_plain, _PLAIN_JITTER, 1)
        self.mlp = hidden_layer(size, self.settings["hidden"], 1 + labels.shape[1], self.settings["dropout"])

    def _weighted(self, errors: Tensor) -> Tensor:
        return errors * torch.where(torch.tensor(IS_COLOUR), self.settings["colour_weight"], 1)

    def _targets(self, weighted_errors: Tensor) -> Tensor:
        return -_SLOPE * (weighted_errors.norm(dim=1) + self.settings["tolerance"]).log()

    def configure_optimizers(self) -> Any:
        return self.adamw(self.mlp.parameters())

    def training_step(self, step: int) -> Tensor:
        random = generator_for(self.data.seed, step)
        photos = self.chances.draw(self.data.batch_size, random)
        rows = torch.cat([self.firsts[photo] + torch.arange(int(self.counts[photo])) for photo in photos])
        places = torch.repeat_interleave(self.counts[photos])
        # A photo's samples get the same noise, so that their differences have none.
        noise = self.jitter * torch.randn(len(photos), len(self.jitter), generator=random)
        outputs = self.mlp((self.inputs[rows] + noise[places]).to(self.device))
        errors = self._weighted(self.data.train.labels[rows]).to(self.device)
        loss = less_group_means(outputs[:, 0] - self._targets(errors), places.to(self.device)).square().mean()
        loss = loss + self.settings["direction_weight"] * F.smooth_l1_loss(
            outputs[:, 1:], errors / _ERROR_UNIT
        )
        self.log("loss", loss, prog_bar=True, batch_size=len(photos))
        return loss

    def _figures(self) -> dict[str, float]:
        """Return the figures of validation, for which only differences within a photo count."""
        _, labels, _, scenes = self.data.validation
        learnt = self.mlp(self.held_out_inputs[torch.arange(len(labels))].to(self.device))[:, 0]
        logits = learnt.float().cpu() + self.settings["deep_weight"] * self.held_out_logits
        pair = logits, self._targets(self._weighted(labels[:]))
        return {"srcc": srcc(*(less_group_means(values, scenes).numpy() for values in pair))}

    def _finished(self, head: Any) -> None:
        state = self.reduction.folded_into(self.mlp)
        head.rescale_output(self.settings["deep_weight"], 0)
        head.add_hidden_units(state["0.weight"], state["0.bias"], state["3.weight"][0])
        head.rescale_output(1, _GOOD_LOGIT - float(self.originals.few().map(head.logits).median()))


def _chances(means: Tensor) -> Tensor:
    """Weigh photos by how typical their brightness is.

    If all counted alike, every exposure would be some good photo's, and the score would have no peak.
    """
    distance = (means - means.mean()) / (_TYPICAL_WIDTH * means.std(correction=0) + 1e-3)
    return (-(distance**2) / 2).exp() + _DARK_SHARE * (distance < 0)
