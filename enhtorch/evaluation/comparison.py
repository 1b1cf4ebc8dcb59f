"""A paper's table of results, from one folder for each method."""

import os
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from enhtorch.errors import FileError, InputError
from enhtorch.evaluation.comparison_tables import FORMATS
from enhtorch.evaluation.methods import is_the_input, methods_of
from enhtorch.evaluation.standings import Standing, standings
from enhtorch.io.images.formats import DEFAULT_MAX_PIXELS
from enhtorch.io.paths import find_images
from enhtorch.io.scenes import ADVICE, Scenes, match_scenes
from enhtorch.io.tables.documents import Row
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.measures import Measures
from enhtorch.metrics.base import Metric
from enhtorch.metrics.registry import METRICS, PRESET_NOTES, PRESETS, build_metrics, labelled, range_of
from enhtorch.runtime.devices import pick_device
from enhtorch.runtime.progress import progress

PathLike = str | os.PathLike[str]
_NAMED = 10
_OPTION_FOR = {"truth": "reference", "signature": "reference", "source": "source"}
_TRUTH = "--reference"  # The key of the truth among the methods' folders.
_SOURCE = "--source"  # The key of the inputs among them.


class Comparison(dict[str, dict[str, Standing]]):
    """The results by metric and then by method, as `compare --json` prints them. `str` gives a table.

    Attributes:
        rows: each file's path and scores, by scene and then by method.
        failed: the scenes that are left out because a file could not be scored.
        inputs: the path of each scene's input, if a source was given. `truths` has those of the references.
        notes: what a reader of the table must be told.
    """

    rows: dict[str, dict[str, Row]]
    failed: list[str]
    inputs: Scenes
    truths: Scenes
    notes: Sequence[str] = ()

    def format(self, style: str = "table") -> str:
        """Write the comparison as "table", "json", "csv", "markdown" or "latex"."""
        if style not in FORMATS:
            raise InputError(f"style must be one of {', '.join(FORMATS)}, not {style!r}")
        return FORMATS[style](self, self.notes)

    def __str__(self) -> str:
        return self.format()


def compare(
    methods: Mapping[str, PathLike] | Sequence[PathLike],
    metrics: Any = (),
    *,
    reference: PathLike | None = None,
    source: PathLike | None = None,
    preset: str | None = None,
    names: Mapping[str, str] | None = None,
    lower_is_better: Collection[str] = (),
    channel: str | None = None,
    crop_border: int | None = None,
    match_mean: bool = False,
    keep_bars: bool = False,
    device: str | None = None,
    workers: int = 0,
    as_stored: bool = False,
    max_pixels: int = DEFAULT_MAX_PIXELS,
) -> Comparison:
    """Compare methods on the scenes that all have. Return {metric: {method: {"mean", "interval", ...}}}.

    Print the result for the table of `enhtorch compare`, or call its `format("latex")`. A scene that is
    missing or fails is left out for every method, with a warning.

    Args:
        methods: a dict from each method's name to its folder of results, or a list of folders. In a list,
            "NAME=DIR" gives a name. Other folders are keyed by their paths, which tables shorten.
        metrics: names, modules or [your own functions][enhtorch.CustomMetric]; in a dict, by their labels.
            Without these or a preset it uses BIQMEPlus, and with a reference also C-PCQI, RIQMC and RCIQM.
        reference: the folder of true images. It adds PSNR and SSIM.
        source: the folder of the enhancer's inputs. It adds LOE, or Artefacts if there is a preset.
            A method with the same files is a baseline, and is never marked as the best.
        preset: "low-light", "haze" or "underwater" adds the metrics that such papers report.
        names: for a method or folder whose names are ambiguous, a pattern such as "{scene}_fake_B".
        lower_is_better: the labels of your own metrics for which a lower value is better.
        channel: it is passed to [`PSNR`][enhtorch.PSNR] and SSIM, as are `crop_border` and `match_mean`.
        keep_bars: judge flat bars as part of the picture. It applies to our scores that are given by name.
        workers: the number of processes that read and score images.

    Examples:
        >>> result = enhtorch.compare({"ours": "photos"}, ["uciqe"], reference="photos")
        >>> list(result), result["psnr"]["ours"]["mean"]
        (['uciqe', 'psnr', 'ssim'], 100.0)
    """
    named = methods_of(methods)
    folders = {key: method.folder for key, method in named.items()}
    given = {"reference": reference, "source": source}
    protocol = {"channel": channel, "crop_border": crop_border, "match_mean": match_mean}
    lower = [lower_is_better] if isinstance(lower_is_better, str) else lower_is_better
    built = build_metrics(_columns(metrics, preset, given), lower, keep_bars=keep_bars, **protocol)
    _check_needs(built, given)
    others = {key: str(path) for key, path in ((_TRUTH, reference), (_SOURCE, source)) if path is not None}
    matched = _matched(folders | others, names or {})
    shared = _shared_scenes(matched, {key: key if key in folders else others[key] for key in matched})
    workers = min(workers, len(shared) * len(folders) // 4)
    scorer = FileScorer(Measures(built), pick_device(device), as_stored, max_pixels, workers=workers)
    result = Comparison()
    result.rows = _score(scorer, matched, shared, list(folders))
    result.failed = [scene for scene in shared if scene not in result.rows]
    result.inputs, result.truths = matched.get(_SOURCE, {}), matched.get(_TRUTH, {})
    result.notes = [PRESET_NOTES[preset]] if preset in PRESET_NOTES else []
    baselines = [key for key in named if is_the_input(matched[key], result.inputs, list(result.rows))]
    for label, metric in built.items():
        scores = {key: np.array([rows[key][label] for rows in result.rows.values()]) for key in named}
        ranked = standings(scores, metric.higher_is_better, range_of(metric), baselines)
        conventions = ", ".join(filter(None, [metric.protocol, "inside any flat bars" * metric.ignore_bars]))
        result[label] = {
            key: ranked[key] | {"name": named[key].name, "protocol": conventions} for key in named
        }
    return result


def _columns(metrics: Any, preset: str | None, given: dict[str, Any]) -> dict[str, Any]:
    """Return the metrics by their labels, in the table's order."""
    if preset is not None and preset not in PRESETS:
        raise InputError(f"preset must be one of {', '.join(PRESETS)}, not {preset!r}")
    asked = labelled(metrics)
    first = PRESETS[preset] if preset else () if asked else ("biqme-plus", "cpcqi", "riqmc", "rciqm")
    last = () if preset else ("psnr", "ssim", "loe")
    lacking = {name for name in METRICS if given.get(_OPTION_FOR.get(METRICS[name].needs, ""), "") is None}
    # Artefacts is in no field's table, so nobody misses it.
    for name in filter((lacking - {"artefacts"}).__contains__, first if preset else ()):
        warnings.warn(f"{name} is left out: it needs --{_OPTION_FOR[METRICS[name].needs]}", stacklevel=3)
    columns = {name: name for name in first if name not in lacking} | asked
    return columns | {
        name: name for name in last if name not in lacking and name not in map(str.lower, columns)
    }


def _check_needs(metrics: dict[str, Metric], given: dict[str, Any]) -> None:
    for label, metric in metrics.items():
        if label in ("path", "error"):
            raise InputError(
                f"a metric cannot be labelled {label!r}, which every row has; give it another name"
            )
        if metric.needs != "nothing" and given[_OPTION_FOR[metric.needs]] is None:
            raise InputError(f"{label} needs --{_OPTION_FOR[metric.needs]}")


def _matched(folders: dict[str, str], names: Mapping[str, str]) -> dict[str, Scenes]:
    listed, patterns = {}, dict[str, str]()
    for key, folder in folders.items():
        if not Path(folder).is_dir():
            raise FileError(folder, "is not a folder")
        listing = find_images([folder])
        if listing.skipped:
            warnings.warn(f"{folder}: {listing.describe_skipped()}", stacklevel=3)
        listed[key] = listing.files
    for name, pattern in names.items():
        if not (keys := [key for key in folders if name == key or Path(name) == Path(folders[key])]):
            raise InputError(f"--names mentions {name}, which is not among the folders")
        patterns |= dict.fromkeys(keys, pattern)
    return match_scenes(listed, patterns, next((key for key in (_TRUTH, _SOURCE) if key in folders), None))


def _shared_scenes(matched: dict[str, Scenes], labels: dict[str, str]) -> list[str]:
    everything = list(dict.fromkeys(scene for scenes in matched.values() for scene in scenes))
    shared = [scene for scene in everything if all(scene in scenes for scenes in matched.values())]
    if not shared:
        examples = ", ".join(next(iter(scenes.values())) for scenes in matched.values())
        raise InputError(f"the folders have no scene in common; their names look like {examples}; {ADVICE}")
    for key, scenes in matched.items():
        if missing := [scene for scene in everything if scene not in scenes]:
            more = f" and {len(missing) - _NAMED} more" if len(missing) > _NAMED else ""
            listed = ", ".join(missing[:_NAMED]) + more
            warnings.warn(f"{labels[key]} lacks {listed}: left out for every method", stacklevel=3)
    return shared


def _score(
    scorer: FileScorer, matched: dict[str, Scenes], shared: list[str], methods: list[str]
) -> dict[str, dict[str, Row]]:
    """Return the rows by scene and method. A scene with a file that fails is left out."""
    truths = matched.get(_TRUTH, {})
    sources = matched.get(_SOURCE, {}) if "source" in scorer.measures.needs else {}
    jobs = [Job(matched[m][s], truths.get(s), source=sources.get(s)) for s in shared for m in methods]
    rows, scenes = progress(scorer.rows(jobs), len(jobs)), {}
    faults = []
    for scene in shared:
        by_method = dict(zip(methods, rows))
        errors = [f"{row['path']}: {row['error']}" for row in by_method.values() if row["error"]]
        faults += [(error, scene) for error in errors]
        if not errors:
            scenes[scene] = by_method
    if not scenes:
        raise InputError(f"no scene could be scored for all methods; {faults[0][0]}")
    for error, scene in faults:
        warnings.warn(f"{error}; {scene} is left out for every method", stacklevel=3)
    return scenes
