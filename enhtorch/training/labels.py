"""Labels without people: C-PCQI, corrected where it is known to be wrong. The constants are ours."""

from dataclasses import dataclass, field

import numpy as np

from enhtorch.errors import InputError
from enhtorch.features.sets import feature_set
from enhtorch.io.images.photo import Array
from enhtorch.training.synthesis import DAMAGES

_NAMES = feature_set("biqme").names
_MOST_ENTROPY_LOST = 3.0  # A loss of more bits than this costs no more.
_MOST_BRIGHTNESS_CHANGE = 0.1  # A greater change of the dark channel counts no more.
_PENALTIES = {kind: 0.3 for kind in DAMAGES if kind != "garbage"} | {
    "grey_noise": 0.5,
    "halo": 0.8,
    "jpeg": 0.8,
}


@dataclass
class Labels:
    """How a sample's label follows from its measurements.

    Args:
        entropy_weight: the cost of each bit of `e_pc` that the sample has lost.
        brightness_weight: the gain for a rise of the dark channel. People like it more than C-PCQI does.
        penalties: the cost of each kind of damage at its worst; the mildest costs half.
            Kinds that are left out keep their default.
        garbage: the label of what is no photograph at all.
        damage_weight: the weight of a damaged sample in the fit, against 1 for a tone curve.
    """

    entropy_weight: float = 0.5
    brightness_weight: float = 0.5
    penalties: dict[str, float] = field(default_factory=lambda: dict(_PENALTIES))
    garbage: float = -1.5
    damage_weight: float = 0.3

    def of(self, names: list[str], rows: Array) -> tuple[Array, Array]:
        """Return the labels and weights, from (photos, names, values) rows of BIQME's features.

        The first name is the original's, which gets none.
        """
        kinds = np.array([name.partition("/")[0] for name in names[1:]])
        cpcqi, severity = rows[:, 1:, -2], rows[:, 1:, -1]
        change = dict(zip(_NAMES, np.moveaxis(rows[:, 1:] - rows[:, :1], 2, 0)))
        damaged = np.isin(kinds, list(DAMAGES))
        penalty = np.array([(_PENALTIES | self.penalties).get(kind, 0.0) for kind in kinds])
        brightening = change["dark"].clip(-_MOST_BRIGHTNESS_CHANGE, _MOST_BRIGHTNESS_CHANGE)
        labels = np.where(
            damaged,
            cpcqi.clip(max=1) - penalty * (1 + severity) / 2,  # C-PCQI can reward halos.
            cpcqi + self.brightness_weight * brightening,
        )
        labels -= self.entropy_weight * (-change["e_pc"]).clip(0, _MOST_ENTROPY_LOST)
        labels[:, kinds == "garbage"] = self.garbage
        weights = np.broadcast_to(np.where(damaged, self.damage_weight, 1.0), labels.shape)
        return labels.astype(np.float32), weights.astype(np.float32)

    def check(self) -> None:
        if unknown := set(self.penalties) - set(_PENALTIES):
            raise InputError(
                f"labels.penalties has the key {min(unknown)!r}; the damages are {', '.join(_PENALTIES)}"
            )
        if not self.damage_weight > 0:
            raise InputError(f"labels.damage_weight must be above 0, not {self.damage_weight}")
