"""Blind quality scores for enhanced images, batched and differentiable.

The public names load on first use, so that importing enhtorch does not import torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

from enhtorch.version import __version__ as __version__

_HOMES = {
    "AGCWD": "enhance.layers",
    "AutoEnhance": "enhance.auto",
    "BIQME": "metrics.learned",
    "BIQMELoss": "loss",
    "BIQMEPlus": "metrics.plus",
    "BIQMEPlusLoss": "loss",
    "BOIEM": "enhance.boiem",
    "CPCQI": "metrics.pcqi",
    "Denoise": "enhance.layers",
    "InputError": "errors",
    "LearnedMetric": "metrics.learned",
    "Levels": "enhance.layers",
    "Li2016": "metrics.learned",
    "LiftShadows": "enhance.layers",
    "MeanScore": "scoring.mean_score",
    "PCQI": "metrics.pcqi",
    "RCIQM": "metrics.rciqm",
    "RICE": "enhance.layers",
    "RIQMC": "metrics.riqmc",
    "ROHIM": "enhance.rohim",
    "WhiteBalance": "enhance.layers",
    "backend": "ops.backend",
    "evaluate": "evaluation.report",
    "read_image": "io.images.reading",
    "score_images": "scoring.collections",
}
_SUBMODULES = ("evaluation", "features", "functional", "heads", "study")

# MeanScore needs an extra, and `import *` must work without it.
__all__ = sorted(set(_HOMES) - {"MeanScore"})

if TYPE_CHECKING:
    from enhtorch import evaluation as evaluation
    from enhtorch import features as features
    from enhtorch import functional as functional
    from enhtorch import heads as heads
    from enhtorch import study as study
    from enhtorch.enhance.auto import AutoEnhance as AutoEnhance
    from enhtorch.enhance.boiem import BOIEM as BOIEM
    from enhtorch.enhance.layers import AGCWD as AGCWD
    from enhtorch.enhance.layers import RICE as RICE
    from enhtorch.enhance.layers import Denoise as Denoise
    from enhtorch.enhance.layers import Levels as Levels
    from enhtorch.enhance.layers import LiftShadows as LiftShadows
    from enhtorch.enhance.layers import WhiteBalance as WhiteBalance
    from enhtorch.enhance.rohim import ROHIM as ROHIM
    from enhtorch.errors import InputError as InputError
    from enhtorch.evaluation.report import evaluate as evaluate
    from enhtorch.io.images.reading import read_image as read_image
    from enhtorch.loss import BIQMELoss as BIQMELoss
    from enhtorch.loss import BIQMEPlusLoss as BIQMEPlusLoss
    from enhtorch.metrics.learned import BIQME as BIQME
    from enhtorch.metrics.learned import LearnedMetric as LearnedMetric
    from enhtorch.metrics.learned import Li2016 as Li2016
    from enhtorch.metrics.pcqi import CPCQI as CPCQI
    from enhtorch.metrics.pcqi import PCQI as PCQI
    from enhtorch.metrics.plus import BIQMEPlus as BIQMEPlus
    from enhtorch.metrics.rciqm import RCIQM as RCIQM
    from enhtorch.metrics.riqmc import RIQMC as RIQMC
    from enhtorch.ops.backend import backend as backend
    from enhtorch.scoring.collections import score_images as score_images
    from enhtorch.scoring.mean_score import MeanScore as MeanScore


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"enhtorch.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'enhtorch' has no attribute {name!r}")
    return getattr(importlib.import_module(f"enhtorch.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
