"""The metrics by the names that commands and tables use. Importing this file does not import torch."""

from typing import TYPE_CHECKING

from enhtorch.errors import InputError

if TYPE_CHECKING:
    from enhtorch.metrics.base import Metric

LEARNED = ("biqme", "biqme-mlp", "biqme-plus", "li2016")
_FORMULAS = ("pcqi", "cpcqi", "riqmc", "rciqm")
METRICS = (*LEARNED, *_FORMULAS)


def build_metric(
    name: str | None = None, weights: str | None = None, short_side: int | None = None
) -> "Metric":
    """The metric of this name, the one that `weights` describes, or BIQME. It skips the range check."""
    from enhtorch.heads.weights import Weights
    from enhtorch.metrics import learned, pcqi, plus, rciqm, riqmc

    if name is not None and name not in METRICS:
        raise InputError(f"the metric must be one of {', '.join(METRICS)}, not {name!r}")
    if name in _FORMULAS:
        if weights is not None or short_side is not None:
            raise InputError(f"{name} is a formula: it takes neither weights nor a short side")
        formulas = {"pcqi": pcqi.PCQI, "cpcqi": pcqi.CPCQI, "riqmc": riqmc.RIQMC, "rciqm": rciqm.RCIQM}
        return formulas[name](validate=False)
    if name is None and weights is not None and Weights.load(weights).head.kind == "plus":
        name = "biqme-plus"
    kind = {None: learned.LearnedMetric, "li2016": learned.Li2016, "biqme-plus": plus.BIQMEPlus}.get(
        name, learned.BIQME
    )
    return kind(name if weights is None else weights, validate=False, short_side=short_side)
