"""The data module for fine-tuning the backbone: rated images, as the small squares that it reads."""

import functools
from typing import Any

import torch
from torch import Tensor

from enhtorch.features.backbone import default_backbone
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.batches import Batches, Shuffled, generator_for
from enhtorch.training.data import RatedImages
from enhtorch.training.extraction import Photos
from enhtorch.training.ranks import rank_and_count, share_of_batch
from enhtorch.training.recipes import Recipe
from enhtorch.training.settings import check_settings
from enhtorch.training.store.rows import Rows


class _WithSquares(Recipe):
    def pixels(self, photo: Tensor) -> Tensor:
        assert self.features is not None
        return to_bytes(self.features.views_of_photo()[-1].make(photo[None]) / 255)[0]


class RatedPixels(RatedImages):
    """A table of ratings. Each image is stored with its features, as a square of 150 kB.

    Args:
        table: the table, or a TID folder. An image may be a file, a URL or ARCHIVE::MEMBER.
        split: use only these rows. If null, all rows but those with split=test.
        cache: the folder for the squares and the features.
        validation_share: the share of the scenes that is held out.
        batch_size: how many images make a step. The ranks share each batch.
        workers: how many processes read the batches ahead.
        seed: it decides the split, the order and the flips.
    """

    def __init__(
        self,
        table: str,
        split: str | None = None,
        cache: str = "runs/cache",
        validation_share: float = 0.2,
        batch_size: int = 16,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(table, split, "biqme-deep", "aligned", cache, validation_share, batch_size, seed)
        check_settings(workers=workers)
        self.workers = workers

    def rated_recipe(self) -> Recipe:
        plain = super().rated_recipe()
        return _WithSquares(plain.settings | {"square": default_backbone().side}, plain.features)

    def _inputs_of(self, photos: Photos) -> Rows:
        return photos.rows.side_by_side(photos.pixels)

    def train_dataloader(self) -> Batches:
        shuffled = Shuffled(len(self.train.labels), self.batch_size, self.seed)
        make = functools.partial(_batch, *self.train[:2], shuffled, rank_and_count())
        return Batches(make, len(shuffled), self.trainer, self.workers)


def _batch(
    features: Rows, ratings: Tensor, shuffled: Shuffled, ranks: tuple[int, int], number: int
) -> list[Any]:
    """Return this rank's rows, their ratings, which of them are mirrored, and the weight of its share."""
    rows = shuffled(number)
    flips = torch.rand(len(rows), generator=generator_for(shuffled.seed, number, 1)) < 0.5
    places, weight = share_of_batch(len(rows), *ranks)
    return [features[rows[places]], ratings[rows[places]], flips[places], weight]
