"""Lightning modules that fit BIQMEDeep's head, and fine-tune it."""

import copy
import functools
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.evaluation.statistics import srcc
from enhtorch.heads.deep import INPUTS, DeepHead, hidden_layer
from enhtorch.heads.plus import DETECTED, FAULTS, PlusHead
from enhtorch.heads.ridge import ridge_regression
from enhtorch.heads.weights import Weights
from enhtorch.training.batches import Chances, generator_for
from enhtorch.training.deep.data import GROUP, ON_SCALE, RANK, RATING, TABLE, RatingsAndPairs
from enhtorch.training.deep.reduction import KeepsReduction, Reduction, less_group_means
from enhtorch.training.modules import ClosedForm, HeadTraining
from enhtorch.training.store.rows import Memoised

_PAIRS = 96  # A batch has this many pairs.
_PLAIN = 0.2  # The severity from which a copy must score below its original.
_TONE_UNIT = 2  # Losing 1 of C-PCQI should cost this many deviations of the ratings.
_TONE_RANGE = (-1, 2.5)  # That cost is held within these bounds.
_BEST = 0.6  # An everyday photo that ranks above this share of its table has no fault.
_WORST = 0.15  # One that ranks below this share has a fault.
# Haze keeps BIQMEPlus's detector: the backbone learns the look of simulated haze, and then misses other haze.
_IS_CORRECTED = torch.tensor([name != "haze" for name in DETECTED])
_GOOD_LOGIT = 1.0  # Without a table that has a scale, the mean rating gets a score of 0.73.


class _DeepModule(HeadTraining[RatingsAndPairs]):
    head: DeepHead
    head_type = DeepHead
    data_types = (RatingsAndPairs,)

    def _held_out_logits(self) -> Tensor:
        return self._values(self.head.logits, self.data.validation.features)

    def _figures(self) -> dict[str, float]:
        """Return an SRCC for each table, since each has a scale of its own."""
        logits, labels, figures = self._held_out_logits(), self.data.validation.labels, {}
        for number, table in enumerate(self.data.tables):
            if (rows := labels[:, TABLE] == number).sum() > 2:
                scores = less_group_means(logits[rows], labels[rows, GROUP])
                figures[table.path] = srcc(scores.numpy(), labels[rows, RATING].numpy())
        return figures

    def validation_step(self, batch: Any) -> None:
        if figures := self._figures():
            self.log_validation({"srcc": sum(figures.values()) / len(figures)})


class DeepRegression(KeepsReduction, _DeepModule):
    """BIQMEDeep's head, trained by AdamW on ratings and on pairs of a photo and a spoilt copy.

    Each table has a free slope, and each table or scene a free offset. A table's share of the batches grows
    with the root of its size. The defaults were chosen by cross-validation, among those that rank a long
    exposure above its amplified night shot.

    Args:
        output: the weights file to write.
        hidden: the sizes of the score's and of the detectors' hidden layer.
        learning_rate: the rate after a linear warm-up. It then decays linearly to 0.
        weight_decay: AdamW's weight decay.
        dropout: the dropout of both hidden layers.
        jitter: the noise added to the inputs, in deviations of a mean one. It keeps the fit smooth.
        prior_weight: the weight of BIQMEPlus's logit, in deviations of the ratings.
        pair_weight: the weight of three terms: a spoilt copy scores lower by its severity, a harmless change
            costs nothing, and a tone curve costs what C-PCQI says.
        spread_weight: the weight of the variance among the good photos. They should score alike, or a score
            would say more of the scene than of its treatment.
        verdict_weight: the weight of the term that finds a fault in the worst everyday photos, and none in
            the best.
    """

    def __init__(
        self,
        output: str = "runs/biqme-deep.safetensors",
        hidden: tuple[int, int] = (224, 112),
        learning_rate: float = 2e-3,
        weight_decay: float = 0.5,
        dropout: float = 0.5,
        jitter: float = 0.8,
        prior_weight: float = 0.25,
        pair_weight: float = 0.45,
        spread_weight: float = 0.5,
        verdict_weight: float = 0.015,
    ) -> None:
        rates = {
            "learning_rate": learning_rate,
            "weight_decay": weight_decay,
            "dropout": dropout,
            "jitter": jitter,
            "prior_weight": prior_weight,
            "pair_weight": pair_weight,
            "spread_weight": spread_weight,
            "verdict_weight": verdict_weight,
        }
        super().__init__(output, None, {"hidden": hidden, **rates})

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        (rated, labels), pairs, prior = self.data.train[:2], self.data.pairs, Weights.load("biqme-plus").head
        if pairs is None:
            raise InputError("DeepRegression needs samples above 0; for ratings alone, use DeepFineTuning")
        assert isinstance(prior, PlusHead)
        self.head = head = DeepHead(prior, self.settings["hidden"]).requires_grad_(False)
        features = rated.followed_by(pairs.features)
        deviations, means = torch.std_mean(sample := features.sample(), 0)
        head.low.copy_(means - deviations.clamp_min(1e-4))
        head.high.copy_(means + deviations.clamp_min(1e-4))
        head.prior_weight.fill_(self.settings["prior_weight"])
        self.reduction = Reduction.fitted_to(head.inputs(sample), self.data.seed)
        frozen_part = functools.partial(_frozen_part, copy.deepcopy(head), self.reduction)
        self.inputs, self.held_out_inputs = (
            Memoised(self.data.cache, rows, frozen_part) for rows in (features, self.data.validation.features)
        )
        wide, narrow = self.settings["hidden"]
        size = self.reduction.basis.shape[1]
        dropout = self.settings["dropout"]
        self.scorer = hidden_layer(size, wide, 1, dropout)
        self.detectors = hidden_layer(size, narrow, len(DETECTED), dropout)
        self.log_slopes = nn.Parameter(torch.zeros(len(self.data.tables)))
        self.offsets = nn.Parameter(torch.zeros(int(labels[:, GROUP].max()) + 1))
        tables = labels[:, TABLE].long()
        self.chances = Chances(tables.bincount().float().rsqrt()[tables])

    def configure_optimizers(self) -> Any:
        free = {
            "params": [self.log_slopes, self.offsets],
            "weight_decay": 0,
            "lr": 10 * self.settings["learning_rate"],
        }
        return self.adamw([{"params": [*self.scorer.parameters(), *self.detectors.parameters()]}, free])

    def training_step(self, step: int) -> Tensor:
        pairs, all_labels = self.data.pairs, self.data.train.labels
        assert pairs is not None
        random = generator_for(self.data.seed, step)
        rated = self.chances.draw(self.data.batch_size, random)
        spoilt = torch.randint(len(pairs.features), (_PAIRS,), generator=random)
        rows = torch.cat([rated, len(all_labels) + spoilt, len(all_labels) + pairs.originals[spoilt]])
        inputs, priors, prior_faults = self._parts(self.inputs[rows])
        noise = self.settings["jitter"] * torch.randn(len(rated) + _PAIRS, inputs.shape[1], generator=random)
        # A copy and its original get the same noise, so that their difference has none.
        inputs = inputs + torch.cat([noise, noise[-_PAIRS:]]).to(self.device)
        scores = (self.scorer(inputs) + priors)[:, 0]
        of_rated, of_spoilt, of_original = scores.split([len(rated), _PAIRS, _PAIRS])
        faults = self.detectors(inputs[:-_PAIRS]) * _IS_CORRECTED.to(self.device) + prior_faults[:-_PAIRS]
        labels = all_labels[rated].to(self.device)
        severities, weights, *others = (values[spoilt].to(self.device) for values in pairs[2:])
        slopes = (self.log_slopes - self.log_slopes[0]).exp()[labels[:, TABLE].long()]
        loss = F.mse_loss(slopes * of_rated + self.offsets[labels[:, GROUP].long()], labels[:, RATING])
        loss = loss + self.settings["pair_weight"] * _pair_loss(of_original - of_spoilt, severities, *others)
        loss = loss + self.settings["spread_weight"] * of_original.var()
        loss = loss + F.binary_cross_entropy_with_logits(faults[-_PAIRS:], severities, weights)
        loss = loss + self.settings["verdict_weight"] * _verdict_loss(faults[:-_PAIRS], labels[:, RANK])
        self.log("loss", loss, prog_bar=True, batch_size=len(rated))
        return loss

    def _parts(self, frozen_part: Tensor) -> list[Tensor]:
        return list(frozen_part.to(self.device).split([self.reduction.basis.shape[1], 1, len(DETECTED)], 1))

    def _held_out_logits(self) -> Tensor:
        inputs, priors, _ = self._parts(self.held_out_inputs[torch.arange(len(self.data.validation.labels))])
        return (self.scorer(inputs) + priors)[:, 0].float().cpu()

    def _finished(self, head: Any) -> None:
        for name in ("scorer", "detectors"):
            getattr(head, name).load_state_dict(self.reduction.folded_into(getattr(self, name)))
        for values in head.detectors[-1].parameters():
            values[~_IS_CORRECTED] = 0
        features, labels = self.data.train[:2]
        has_scale = ~labels[:, ON_SCALE].isnan()
        if has_scale.any():
            rows = labels[:, TABLE] == labels[has_scale, TABLE].min()
            found, wanted = features.select(rows).few().map(head.logits), labels[rows, ON_SCALE].logit(0.02)
            factor = float(wanted.std() / found.std())
            head.rescale_output(factor, float(wanted.mean() - factor * found.mean()))
        else:
            head.rescale_output(1, _GOOD_LOGIT - float(features.few().map(head.logits).mean()))


def _frozen_part(head: DeepHead, reduction: Reduction, features: Tensor) -> Tensor:
    """Return the reduced inputs, the weighted logit of BIQMEPlus, and its logits of the faults."""
    prior = head.prior_weight * head.prior_logits(features)
    return torch.cat([reduction.apply(head.inputs(features)), prior[:, None], head.prior_faults(features)], 1)


def _pair_loss(falls: Tensor, severities: Tensor, tone_losses: Tensor, is_harmless: Tensor) -> Tensor:
    """Return the loss for how far each copy's score falls below its original's.

    Garbage must fall twice as far.
    """
    worst = torch.maximum(severities[:, : len(FAULTS)].amax(1), 2 * severities[:, -1])
    too_little = (worst - falls).relu().square() * (worst > _PLAIN)
    of_tone = (
        falls - (_TONE_UNIT * tone_losses.nan_to_num()).clamp(*_TONE_RANGE)
    ).square() * ~tone_losses.isnan()
    return (too_little + of_tone + 10 * falls.square() * is_harmless).mean()  # Few copies are harmless.


def _verdict_loss(faults: Tensor, ranks: Tensor) -> Tensor:
    """Return the loss on verdicts. No table says which fault a poor photo has, so its likeliest is raised."""
    worst = faults[:, : len(FAULTS)].amax(1)
    is_best, is_worst = ranks > _BEST, ranks < _WORST
    of_best, of_worst = F.softplus(worst) * is_best, F.softplus(-worst) * is_worst
    return of_best.sum() / is_best.sum().clamp_min(1) + of_worst.sum() / is_worst.sum().clamp_min(1)


class DeepFineTuning(ClosedForm[RatingsAndPairs], _DeepModule):
    """A linear correction of BIQMEDeep's score, fitted to ratings. Its scale and its faults stay as they are.

    Args:
        output: the weights file to write.
        init: the weights to start from. An earlier correction in them is replaced.
        ridge: the penalty on the correction. Less follows the ratings more closely.
    """

    def __init__(
        self, output: str = "runs/deep-ratings.safetensors", init: str = "biqme-deep", ridge: float = 1.0
    ) -> None:
        super().__init__(output, init, {"ridge": ridge})

    @torch.no_grad()
    def setup(self, stage: str) -> None:
        self.head = head = self._starting_head()
        head.preference.zero_()
        features, labels = self.data.train[:2]
        logits = less_group_means(features.map(head.logits).double(), labels[:, GROUP])
        errors = torch.zeros_like(logits)
        for rows in (labels[:, TABLE] == table for table in labels[:, TABLE].unique()):
            errors[rows] = logits[rows].std(correction=0) * labels[rows, RATING] - logits[rows]
        errors -= errors.mean()  # The correction then has a mean of 0, and keeps the scale.

        def table_of(rows: Tensor) -> Tensor:
            return torch.cat([head.inputs(features[rows]), errors[rows, None]], 1)

        ridge, weights = self.settings["ridge"] * INPUTS / len(errors), torch.ones(len(errors))
        slopes, offset = ridge_regression(table_of, weights, ridge, labels[:, GROUP], group_discount=1)
        head.preference.copy_(F.pad(slopes, (0, 1), value=offset))
