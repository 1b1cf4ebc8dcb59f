"""Testing a metric against people."""

from enhtorch.evaluation.protocols import leave_one_scene_out, random_splits
from enhtorch.evaluation.report import evaluate
from enhtorch.evaluation.statistics import agreement, f_test, fit_logistic, partial_srocc

__all__ = [
    "agreement",
    "evaluate",
    "f_test",
    "fit_logistic",
    "leave_one_scene_out",
    "partial_srocc",
    "random_splits",
]
