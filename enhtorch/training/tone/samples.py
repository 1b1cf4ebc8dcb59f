"""Making and measuring the edits of one good photo."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from enhtorch.distortions.simulation.kinds import simulate
from enhtorch.features.base import Feature
from enhtorch.ops.rounding import to_unit
from enhtorch.training.extraction import in_memory
from enhtorch.training.tone.measuring import tone_errors

# Raise this with any change to the samples or their measurement: it invalidates feature caches.
VERSION = 1
SIDE = 256  # Photos are reduced to this short side. The backbone sees no more.
# Each photo gets this many edits from each group, chosen at random.
_GROUPS = (
    (4, ("wrong_exposure", "unfinished", "unfinished_exposure", "rough_repair")),
    (2, ("wrong_gamma", "wrong_contrast", "wrong_levels", "wrong_saturation", "wrong_white")),
    (1, ("haze", "water", "uneven_light", "local_curves")),
    (2, ("turned_hue", "pressed_hue", "split_hue")),
)


class EditRecipe:
    """A row holds a sample's features, and then its `tone_errors`. A sample's name is KIND/NUMBER.

    Args:
        rounds: how many times each photo gets its nine edits. A small folder needs more than one.
        precision: the type that the backbone of `features` computes in.
    """

    max_side = SIDE

    def __init__(self, features: Feature, rounds: int, seed: int, precision: torch.dtype) -> None:
        self.features, self.rounds, self.seed = features, rounds, seed
        self.settings: dict[str, Any] = {
            "tone": VERSION,
            "seed": seed,
            "precision": str(precision),
            "features": features.names,
        }

    def names(self, digest: str) -> list[str]:
        random = np.random.default_rng([self.seed, int(digest, 16)])
        edits = [
            f"{kind}/{number}"
            for number in range(self.rounds)
            for count, kinds in _GROUPS
            for kind in random.choice(kinds, count, replace=False)
        ]
        return ["original/0", *edits]

    def prepare(self, photo: Tensor, digest: str, names: list[str]) -> tuple[Tensor, dict[str, Tensor]]:
        def sample(name: str) -> Tensor:
            kind, number = name.split("/")
            return simulate(photo, kind, (self.seed, int(digest, 16)), [int(number)])[0]

        return photo, {name: sample(name) for name in names}

    def measure(self, prepared: Any, digest: str, names: list[str], device: torch.device) -> list[Tensor]:
        photo, samples = prepared
        return in_memory(
            lambda part: self.rows(torch.cat([samples[name] for name in part]).to(device), photo), names
        )

    def rows(self, edits: Tensor, photo: Tensor) -> Tensor:
        errors = tone_errors(to_unit(edits.detach()), to_unit(photo[None].to(edits.device)))
        return torch.cat([self.features(edits), errors], 1)
