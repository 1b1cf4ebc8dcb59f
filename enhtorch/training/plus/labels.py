"""Labels without people, from each sample's source and its known damage. All constants are ours."""

from typing import NamedTuple

import numpy as np

from enhtorch.distortions.simulation.kinds import CONDITIONS, TONES
from enhtorch.heads.plus import DETECTED, NAMES
from enhtorch.io.images.photo import Array
from enhtorch.training.plus.measuring import MEASURES

_UNCLEAR = {"cast": 0.67, "haze": 0.33, "flat": 0.25, "blur": 0.1}


class Columns(NamedTuple):
    """The samples' features, those of their sources, and the measures of their change, by name."""

    sample: dict[str, Array]
    source: dict[str, Array]
    change: dict[str, Array]

    @classmethod
    def of(cls, features: Array, originals: Array, measures: Array) -> "Columns":
        return cls(
            dict(zip(NAMES, features.T)), dict(zip(NAMES, originals.T)), dict(zip(MEASURES, measures.T))
        )

    def rise(self, name: str, power: int = 1) -> Array:
        return self.sample[name] ** power - self.source[name] ** power

    def ratio(self, name: str) -> Array:
        return (self.sample[name] + 1e-3) / (self.source[name] + 1e-3)


def _severity(values: Array, none: float, full: float) -> Array:
    return ((values - none) / (full - none)).clip(0, 1)


def _log_severity(values: Array, none: float, full: float) -> Array:
    return _severity(np.log(values.clip(min=1e-6)), np.log(none), np.log(full))


def severities(c: Columns) -> Array:
    """Return (N, len(DETECTED)) on 0..1, with 0.5 where a person would name the fault.

    A fault of tone needs both a change from the source and a bad result. So a photo that is dark or
    pale by nature has none, and neither has one that a curve improved.
    """
    sample, change, both = c.sample, c.change, np.minimum
    dark = both(_log_severity(c.ratio("mean"), 0.8, 0.4), _severity(sample["mean"], 0.38, 0.16))
    haze = np.maximum(_severity(change["veil"], 0.03, 0.36), _severity(c.rise("darker"), 0.08, 0.32))
    haze = haze * _severity(c.rise("clipped_white", 2), 0.2, 0.05)
    bright = both(_severity(c.rise("mean"), 0.08, 0.3), _severity(sample["mean"], 0.56, 0.82)) * (1 - haze)
    flat = both(_log_severity(c.ratio("deviation"), 0.8, 0.4), _severity(sample["deviation"], 0.19, 0.07))
    clipped = c.rise("clipped_black", 2) + c.rise("clipped_white", 2)
    red, blue = c.rise("mean_red"), c.rise("mean_blue")
    colouring = (c.rise("middle_chroma", 2) + c.rise("most_chroma", 2)) / 2
    masking = ((1 + np.exp(c.source["typical0"])) / 2.5) ** 0.8  # Texture hides noise.
    faults = {
        "dark": dark,
        "bright": bright,
        "flat": flat * (1 - dark) * (1 - bright),
        "harsh": both(_log_severity(c.ratio("deviation"), 1.08, 1.45), _severity(clipped, 0.04, 0.3)),
        "noise": change["noise"]
        * _log_severity(np.maximum(change["grain"], 1.2 * change["colour_grain"]) / masking, 1.0, 7),
        "blur": _log_severity(change["blur"], 0.45, 2.6),
        "halos": change["local"] * _log_severity(change["rings"], 1.5, 12),
        "haze": haze,
        "cast": change["cast"] * _severity(np.sqrt(red**2 + blue**2 - red * blue), 0.06, 0.5),
        "oversaturated": both(
            _log_severity(change["saturation"], 1.3, 3.2), _severity(colouring, 0.03, 0.22)
        ),
        "blocks": _log_severity(change["compression"], 2.5, 16),
    }
    is_photo = 1 - change["garbage"]
    return np.stack([is_photo * faults[name] if name in faults else 1 - is_photo for name in DETECTED], 1)


def targets(c: Columns, kinds: Array, views: Array) -> tuple[Array, Array]:
    """Return labels and weights for tone, clarity and the detectors, each as (N, 2 + len(DETECTED))."""
    faults = dict(zip(DETECTED, severities(c).T))
    is_curve, is_garbage, agreement = np.isin(kinds, list(TONES)), faults["garbage"] > 0, c.change["cpcqi"]
    damage = sum(faults[name] for name in ("noise", "blur", "halos", "cast", "oversaturated", "blocks"))
    # As for BIQME: C-PCQI can reward damage, and people like brightness more than it does.
    tone = np.where(is_curve, agreement + 0.5 * c.rise("dark").clip(-0.1, 0.1), agreement.clip(max=1))
    tone = np.where(is_garbage, -1.5, tone - 0.5 * (-c.rise("e_pc")).clip(0, 3) - 0.5 * damage)
    clarity = -sum(weight * faults[name] for name, weight in _UNCLEAR.items())

    # Garbage teaches only its own detector. As a sample without noise, static would blunt that one.
    weights = {name: np.ones(len(kinds)) * (~is_garbage | (name == "garbage")) for name in DETECTED}
    for name in ("halos", "cast", "oversaturated"):  # More contrast is none of these.
        weights[name] *= 1 + 1.5 * is_curve
    for name, weight in (("noise", 2), ("oversaturated", 1)):  # Where they are faint, they are overlooked.
        weights[name] *= weight + 2 * (faults[name] > 0.3)
    passes_for_grain = c.change["blur"] + c.change["compression"]
    weights["noise"] *= c.change["noise"] * passes_for_grain == 0
    weights["blur"] *= views != "smooth"
    of_tone = np.where(is_curve, 1, 0.3) * (views == "whole") * ~np.isin(kinds, list(CONDITIONS))
    of_clarity = ~is_garbage & np.isin(views, ("whole", "crop"))
    return np.stack([tone, clarity, *faults.values()], 1), np.stack(
        [of_tone, of_clarity, *weights.values()], 1
    )
