"""Making and measuring the edits of one good photo."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from enhtorch.distortions.simulation.kinds import simulate
from enhtorch.features.base import Feature
from enhtorch.ops.rounding import to_bytes, to_unit
from enhtorch.training.recipes import Recipe, Sample, reduced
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


class EditRecipe(Recipe):
    """A row holds a sample's features, and then its `tone_errors`. A sample's name is KIND/NUMBER.

    Args:
        rounds: how many times each photo gets its nine edits. A small folder needs more than one.
        precision: the type that the backbone of `features` computes in.
    """

    def __init__(self, features: Feature, rounds: int, seed: int, precision: torch.dtype) -> None:
        settings = {"tone": VERSION, "seed": seed, "precision": str(precision), "features": features.names}
        super().__init__(settings, features)
        self.rounds, self.seed = rounds, seed
        self.selection, self.count = rounds, 1 + rounds * sum(count for count, _ in _GROUPS)

    def names(self, digest: str) -> list[str]:
        random = np.random.default_rng([self.seed, int(digest, 16)])
        edits = [
            f"{kind}/{number}"
            for number in range(self.rounds)
            for count, kinds in _GROUPS
            for kind in random.choice(kinds, count, replace=False)
        ]
        return ["original/0", *edits]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        photo = reduced(photo, SIDE)
        for kind, number in (name.split("/") for name in names):
            yield edited(simulate(photo, kind, (self.seed, int(digest, 16)), [int(number)])[0], photo)


def edited(edit: Tensor, photo: Tensor) -> Sample:
    """Return the sample for a (1, 3, H, W) edit of a photo's bytes."""
    return Sample(to_bytes(edit)[0], tone_errors(to_unit(edit), to_unit(photo[None]))[0])


class MeanRecipe(Recipe):
    """A row holds only the photo's mean, on 0..1."""

    def __init__(self) -> None:
        super().__init__({"mean": VERSION})

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        yield Sample(photo, torch.tensor([photo.numpy().mean() / 255]))
