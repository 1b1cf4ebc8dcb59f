"""The Lightning module that fits a head like biqme-tone. The method and its constants are ours."""

import copy
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.heads.deep import DeepHead, hidden_layer
from enhtorch.heads.plus import MERITS, NAMES
from enhtorch.training.deep.reduction import Reduction, in_parts, less_group_means
from enhtorch.training.modules import Regression, adamw_with_warmup
from enhtorch.training.tone.data import EditedPhotos
from enhtorch.training.tone.measuring import IS_COLOUR

_SLOPE = 2  # An edit that is e times as far from its original loses this many logits.
_ERROR_UNIT = 0.05  # The parts of an error are predicted in this unit, which is a plainly visible change.
_PLAIN_JITTER = 0.3  # BIQMEPlus's features get this share of the jitter, so that exposure stays sharp.
_TYPICAL_WIDTH = 0.5  # Photos within this many deviations of the mean brightness are drawn most often.
_DARK_SHARE = 0.1  # Darker photos keep this chance beside those, so that night scenes are still learnt.
_GOOD_LOGIT = 1.4  # The median finished photo gets this logit, which is a score of 0.8.


class ToneRegression(Regression):
    """A score of how near a photo's tone and colour are to finished, trained by AdamW.

    A perceptron learns `-2 log(distance + tolerance)` of each edit from its original, less the mean over that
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
        positive = {"hidden": hidden, "learning_rate": learning_rate, "tolerance": tolerance}
        others = {"weight_decay": weight_decay, "dropout": dropout, "jitter": jitter}
        others |= {
            "colour_weight": colour_weight,
            "direction_weight": direction_weight,
            "deep_weight": deep_weight,
        }
        super().__init__(output, init, positive | others)
        if not (min(positive.values()) > 0 and min(others.values()) >= 0 and dropout < 1):
            raise InputError(
                f"{', '.join(positive)} must be above 0, dropout below 1, and no setting below 0"
            )

    @property
    def data(self) -> EditedPhotos:
        if not isinstance(data := super().data, EditedPhotos):
            raise InputError("ToneRegression needs the data EditedPhotos")
        return data

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        assert self.start is not None and isinstance(self.start.head, DeepHead)
        self.head = copy.deepcopy(self.start.head).requires_grad_(False)
        features, labels, _, scenes = self.data.train
        inputs = in_parts(self.head.inputs, features)
        self.reduction = Reduction.fitted_to(inputs, self.data.seed)
        self.reduced, self.errors = self.reduction.apply(inputs), self._weighted(labels)
        self.rows_by_photo = torch.arange(len(scenes)).split(scenes.unique(return_counts=True)[1].tolist())
        self.originals = features[[int(rows[0]) for rows in self.rows_by_photo]]
        self.chances = _chances(self.originals[:, NAMES.index("mean")])
        is_plain = torch.arange(self.reduced.shape[1]) < len(NAMES) + len(MERITS)
        self.jitter = self.settings["jitter"] * torch.where(is_plain, _PLAIN_JITTER, 1)
        self.perceptron = hidden_layer(
            self.reduced.shape[1], self.settings["hidden"], 1 + labels.shape[1], self.settings["dropout"]
        )

    def _weighted(self, errors: Tensor) -> Tensor:
        return errors * torch.where(torch.tensor(IS_COLOUR), self.settings["colour_weight"], 1)

    def _targets(self, weighted_errors: Tensor) -> Tensor:
        return -_SLOPE * (weighted_errors.norm(dim=1) + self.settings["tolerance"]).log()

    def configure_optimizers(self) -> Any:
        return adamw_with_warmup(self, self.perceptron.parameters())

    def training_step(self, step: int) -> Tensor:
        random = self._generator_for(step)
        chosen = torch.multinomial(self.chances, self.data.batch_size, True, generator=random)
        groups = [self.rows_by_photo[photo] for photo in chosen.tolist()]
        rows, places = torch.cat(groups), torch.repeat_interleave(torch.tensor(list(map(len, groups))))
        # A photo's samples get the same noise, so that their differences have none.
        noise = self.jitter * torch.randn(len(groups), self.reduced.shape[1], generator=random)
        outputs = self.perceptron((self.reduced[rows] + noise[places]).to(self.device))
        errors = self.errors[rows].to(self.device)
        loss = less_group_means(outputs[:, 0] - self._targets(errors), places.to(self.device)).square().mean()
        loss = loss + self.settings["direction_weight"] * F.smooth_l1_loss(
            outputs[:, 1:], errors / _ERROR_UNIT
        )
        self.log("loss", loss, prog_bar=True, batch_size=len(groups))
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        """Only differences within a photo count, so the figure is computed once, at the end."""

    @torch.no_grad()
    def _finished(self, head: Any) -> tuple[dict[str, float], str]:
        state = self.reduction.folded_into(self.perceptron)
        head.rescale_output(self.settings["deep_weight"], 0)
        head.add_hidden_units(state["0.weight"], state["0.bias"], state["3.weight"][0])
        head.rescale_output(1, _GOOD_LOGIT - float(in_parts(head.logits, self.originals).median()))
        features, labels, _, scenes = self.data.validation
        if not len(labels):
            return {}, ""
        pair = in_parts(head.logits, features), self._targets(self._weighted(labels))
        agreement = srcc(*(less_group_means(values, scenes).numpy() for values in pair))
        return {"srcc": agreement}, f"SRCC {agreement:.3f} against the labels, within each photo"


def _chances(means: Tensor) -> Tensor:
    """Weigh photos by how typical their brightness is.

    If all counted alike, every exposure would be some good photo's, and the score would have no peak.
    """
    distance = (means - means.mean()) / (_TYPICAL_WIDTH * means.std(correction=0) + 1e-3)
    return (-(distance**2) / 2).exp() + _DARK_SHARE * (distance < 0)
