"""The metrics by the names that commands and tables use. Importing this file does not import torch."""

import importlib
import math
import os
from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from enhtorch.errors import InputError

if TYPE_CHECKING:
    from enhtorch.metrics.base import Metric, Needs

# These are the ranges of scores.
_ANY = (-math.inf, math.inf)
_POSITIVE = (0, math.inf)
_UNIT = (0, 1)
# The options that each kind of metric takes.
_LEARNED = ("weights", "short_side")
_DEEP = (*_LEARNED, "backbone", "backbone_dtype")
_FIDELITY = ("channel", "crop_border", "match_mean")


class Entry(NamedTuple):
    """A metric's line in the registry.

    Attributes:
        home: its class, as FILE.CLASS in this folder.
        options: the arguments of that class that a command may set.
        fixed: the arguments that set this name apart from others of its class.
        extra: the extra of enhtorch that the metric needs, if any.
    """

    title: str
    home: str
    needs: "Needs"
    higher_is_better: bool
    range: tuple[float, float]
    options: tuple[str, ...] = ()
    fixed: Mapping[str, Any] = {}
    extra: str | None = None


METRICS = {
    "biqme": Entry("BIQME", "learned.BIQME", "nothing", True, _ANY, _LEARNED),
    "biqme-mlp": Entry(
        "BIQME-MLP", "learned.BIQME", "nothing", True, _ANY, _LEARNED, {"weights": "biqme-mlp"}
    ),
    "biqme-plus": Entry("BIQMEPlus", "plus.BIQMEPlus", "nothing", True, _UNIT, _LEARNED),
    "biqme-deep": Entry("BIQMEDeep", "deep.BIQMEDeep", "nothing", True, _UNIT, _DEEP, extra="deep"),
    "biqme-tone": Entry(
        "BIQME-Tone", "deep.BIQMEDeep", "nothing", True, _UNIT, _DEEP, {"weights": "biqme-tone"}, "deep"
    ),
    "li2016": Entry("Li 2016", "learned.Li2016", "nothing", True, _ANY, _LEARNED),
    "niqe": Entry("NIQE", "niqe.NIQE", "nothing", False, _POSITIVE, ("weights",)),
    "niqe-y": Entry("NIQE-Y", "niqe.NIQE", "nothing", False, _POSITIVE, ("weights",), {"channel": "y"}),
    "uiqm": Entry("UIQM", "uiqm.UIQM", "nothing", True, _ANY),
    "uciqe": Entry("UCIQE", "uciqe.UCIQE", "nothing", True, _POSITIVE),
    "artefacts": Entry("Artefacts", "artefacts.Artefacts", "source", False, (0, 255)),
    "loe": Entry("LOE", "loe.LOE", "source", False, (0, 10_000)),
    "psnr": Entry("PSNR", "fidelity.PSNR", "truth", True, (0, 100), _FIDELITY),
    "ssim": Entry("SSIM", "fidelity.SSIM", "truth", True, (-1, 1), _FIDELITY),
    "pcqi": Entry("PCQI", "pcqi.PCQI", "truth", True, (-2, 2)),
    "cpcqi": Entry("C-PCQI", "pcqi.CPCQI", "truth", True, (-2, 2)),
    "riqmc": Entry("RIQMC", "riqmc.RIQMC", "signature", True, _ANY),
    "rciqm": Entry("RCIQM", "rciqm.RCIQM", "signature", False, _ANY),
}
# The columns that each field's papers report, and then ours.
PRESETS = {
    "low-light": ("psnr", "ssim", "niqe", "loe", "biqme-plus", "artefacts"),
    "haze": ("psnr", "ssim", "niqe", "biqme-plus", "artefacts"),
    "underwater": ("psnr", "ssim", "uiqm", "uciqe", "niqe", "biqme-plus", "artefacts"),
}
PRESET_NOTES = {
    "low-light": "enhtorch's own scores disagree with people on which low-light method is best.",
}


def range_of(metric: "Metric") -> tuple[float, float]:
    """Return a metric's range of scores, which is unbounded for a class that is not in the registry."""
    homes = {entry.home.rpartition(".")[2]: entry.range for entry in METRICS.values()}
    return homes.get(type(metric).__name__, _ANY) if metric.__module__.startswith("enhtorch.") else _ANY


def build_metric(name: str | None = None, *, keep_bars: bool = False, **options: Any) -> "Metric":
    """Build the metric of this name, the one that `weights` describes, or BIQME. It skips the range check.

    A name that is not in the registry is MODULE:NAME, or one of pyiqa's. Every command and function that
    takes a name comes here, so this alone decides about flat bars: our own scores judge the picture inside.
    """
    return _build(name, **options).ignoring_bars(not keep_bars)


def _build(name: str | None, **options: Any) -> "Metric":
    options = {option: value for option, value in options.items() if _is_set(value)}
    if name is None:
        return _from_weights(options)
    entry = METRICS.get(name)
    if strays := set(options) - set(entry.options if entry else ()):
        raise InputError(f"{name} takes no {min(strays).replace('_', ' ')}")
    if entry is None:
        from enhtorch.metrics.custom import load_metric

        return load_metric(name, known=METRICS)
    file, _, kind = entry.home.rpartition(".")
    module = importlib.import_module(f"enhtorch.metrics.{file}")
    return getattr(module, kind)(**{**entry.fixed, **options}, validate=False)


def labelled(metrics: str | Iterable[Any] | Mapping[str, Any]) -> dict[str, Any]:
    """Return one metric, a list or a dict of them, by the names that a table gives them."""
    from enhtorch.metrics.custom import name_of

    if isinstance(metrics, Mapping):
        return dict(metrics)
    listed = [metrics] if isinstance(metrics, str) or callable(metrics) else list(metrics)
    named = {given if isinstance(given, str) else name_of(given): given for given in listed}
    if len(named) < len({given if isinstance(given, str) else id(given) for given in listed}):
        raise InputError("two metrics have one name; give them in a dict, with a name for each")
    return named


def build_metrics(
    metrics: str | Iterable[Any] | Mapping[str, Any],
    lower_is_better: Collection[str] = (),
    *,
    keep_bars: bool = False,
    **options: Any,
) -> dict[str, "Metric"]:
    """Build metrics from names, modules and functions. Each name gets those `options` that it takes."""
    from enhtorch.metrics.custom import CustomMetric, as_metric

    built, unused = {}, {option for option, value in options.items() if _is_set(value)}
    for label, given in labelled(metrics).items():
        if isinstance(given, str):
            taken = {
                key: options[key] for key in options if given in METRICS and key in METRICS[given].options
            }
            built[label], unused = build_metric(given, keep_bars=keep_bars, **taken), unused - set(taken)
        else:
            built[label] = as_metric(given, label)
    if unused:
        raise InputError(f"none of {', '.join(built)} takes a {min(unused).replace('_', ' ')}")
    for label in lower_is_better:
        if not isinstance(metric := built.get(label), CustomMetric):
            raise InputError(f"{label} is marked lower-is-better, but is not a column or metric of your own")
        built[label] = metric.reversed()
    return built


def blind_metric(score: Any, **options: Any) -> "Metric":
    """Return the metric that a tuner climbs: a name, a weights file or an object. It sees the whole frame."""
    if isinstance(score, os.PathLike) or (isinstance(score, str) and score.endswith(".safetensors")):
        return build_metric(None, keep_bars=True, **options | {"weights": score})
    [metric] = build_metrics([score], keep_bars=True, **options).values()
    if metric.needs != "nothing":
        raise InputError(f"score must be a blind metric, and {metric.title()} needs a reference")
    return metric


def _is_set(option: Any) -> bool:
    return option is not None and option is not False


def _from_weights(options: dict[str, Any]) -> "Metric":
    from enhtorch.heads.base import ExplainingHead
    from enhtorch.heads.weights import Weights
    from enhtorch.metrics.learned import LearnedMetric

    weights = Weights.load(options.get("weights", "biqme"))
    if isinstance(weights.head, ExplainingHead):
        return _build(weights.features, **options)
    if strays := set(options) - set(_LEARNED):
        raise InputError(f"that model takes no {min(strays).replace('_', ' ')}; choose another with --metric")
    return LearnedMetric(**options, validate=False)
