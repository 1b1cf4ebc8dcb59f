"""Making this rank's share of a batch of examples. Each example has a seed of its own."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from enhtorch.distortions.simulation.draws import Draws
from enhtorch.enhance.auto.network import THUMBNAIL_SIDE
from enhtorch.ops.rounding import to_unit
from enhtorch.training.enhancer.examples import KINDS, finished
from enhtorch.training.ranks import rank_and_count, share_of_batch
from enhtorch.training.store.rows import Rows

STORED_SIDE = 192  # Each photo is kept as a grid of this side, from which views are cropped: 110 kB.
_SIDE = 2 * THUMBNAIL_SIDE  # Training views are smaller than AutoEnhance's, which halves the time.


@dataclass
class Examples:
    """It takes a batch's number, and gives the views before and after, and the mask of the pixels that count.

    The last result is the weight of this rank's share.

    Attributes:
        pools: the stored grids. A pair has six channels.
        counts: how many examples of each kind the whole batch has.
    """

    pools: dict[str, Rows]
    counts: dict[str, int]
    seed: Sequence[int]

    def __post_init__(self) -> None:
        self.kinds = [name for name, count in self.counts.items() for _ in range(count)]
        self.places, self.weight = share_of_batch(len(self.kinds), *rank_and_count())

    def __call__(self, number: int) -> tuple[Tensor, Tensor, Tensor, float]:
        def seeds(places: Sequence[int], stage: int) -> list[list[int]]:
            return [[*self.seed, number, place, stage] for place in places]

        pairs = []
        for name in dict.fromkeys(self.kinds[place] for place in self.places):
            kind, places = KINDS[name], [place for place in self.places if self.kinds[place] == name]
            views = [_random_view(self.pools[kind.pool], *kind.crop, seed) for seed in seeds(places, 1)]
            photos = to_unit(torch.stack(views))
            pairs.append(kind.make(photos, Draws(seeds(places, 2), photos)))
        before, after = (torch.cat(images) for images in zip(*pairs))
        return *finished(before, after, Draws(seeds(self.places, 3), before)), self.weight


def _random_view(pool: Rows, least: float, most: float, seed: Sequence[int]) -> Tensor:
    """Return the view of a random crop of a random photo, which is mirrored half of the time."""
    random = np.random.default_rng(seed)
    photo = pool[random.integers(len(pool), size=1)].view(-1, STORED_SIDE, STORED_SIDE)
    for dim in (1, 2):
        size, place, flip = random.random(3)
        length = (STORED_SIDE - 1) * (most - (most - least) * size**2)
        start = (STORED_SIDE - 1 - length) * place
        index = torch.linspace(start, start + length, _SIDE).round().long()
        photo = photo.index_select(dim, index.flip(0) if dim == 2 and flip < 0.5 else index)
    return photo
