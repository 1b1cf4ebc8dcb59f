"""The metrics by the names that commands and tables use. Importing this file does not import torch."""

from typing import TYPE_CHECKING

from enhtorch.errors import InputError

if TYPE_CHECKING:
    from enhtorch.metrics.base import Metric

LEARNED = ("biqme", "biqme-mlp", "li2016")
_FORMULAS = ("pcqi", "cpcqi", "riqmc", "rciqm")
METRICS = (*LEARNED, *_FORMULAS)


def build_metric(
    name: str | None = None, weights: str | None = None, short_side: int | None = None
) -> "Metric":
    """The metric of this name, the one that `weights` describes, or BIQME. It skips the range check."""
    from enhtorch.metrics import learned, pcqi, rciqm, riqmc

    if name is not None and name not in METRICS:
        raise InputError(f"the metric must be one of {', '.join(METRICS)}, not {name!r}")
    if name in _FORMULAS:
        if weights is not None or short_side is not None:
            raise InputError(f"{name} is a formula: it takes neither weights nor a short side")
        formulas = {"pcqi": pcqi.PCQI, "cpcqi": pcqi.CPCQI, "riqmc": riqmc.RIQMC, "rciqm": rciqm.RCIQM}
        return formulas[name](validate=False)
    kind = {None: learned.LearnedMetric, "li2016": learned.Li2016}.get(name, learned.BIQME)
    return kind(name if weights is None else weights, validate=False, short_side=short_side)
