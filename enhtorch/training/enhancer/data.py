"""The Lightning data module for AutoEnhance's network: photos on disk, and fresh damage for each batch."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from enhtorch.enhance.auto.view import view_of
from enhtorch.errors import InputError
from enhtorch.io.images.photo import Array
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.base import Data
from enhtorch.training.batches import Batches
from enhtorch.training.enhancer.batches import STORED_SIDE, Examples
from enhtorch.training.enhancer.examples import KINDS
from enhtorch.training.enhancer.pools import DARKEST, EXPOSED, Traits, pools_of, traits_of
from enhtorch.training.extraction import Photos
from enhtorch.training.photos import Sources, WellRated, good_photos, paired_photos, photos_or_rows
from enhtorch.training.recipes import Recipe, Sample
from enhtorch.training.settings import check_counts, check_settings
from enhtorch.training.store.rows import Rows

# Raise this with any change to the stored pixels or to `traits_of`: it invalidates feature caches.
VERSION = 3
_VALIDATION_BATCHES = 4  # Each epoch is judged on the same few hundred examples.
_ASPECT_SLACK = 1.02  # The two photos of a pair may differ this much in their proportions.


class _Grids(Recipe):
    """A photo is kept as an even grid of its pixels. Its row holds its `Traits`, and then its proportions."""

    def __init__(self) -> None:
        super().__init__({"enhancer": VERSION, "side": STORED_SIDE})

    def pixels(self, photo: Tensor) -> Tensor:
        return to_bytes(view_of(photo[None], STORED_SIDE))[0]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        yield Sample(photo, torch.tensor([*traits_of(self.pixels(photo)), photo.shape[1] / photo.shape[2]]))


class DamagedPhotos(Data):
    """Good photos with simulated damage, a user's pairs of before and after, or both.

    Args:
        photos: good photos, as `score` takes them.
        tables: rating tables whose well-rated rows are good photos too.
        night_tables: rating tables in which to find night scenes, to be left dark, and backlit ones.
        underwater: unprocessed underwater photos, as `score` takes them, or rating tables of them.
        root: the folder that the paths of those three lists start from.
        before: a folder of photos before their editing.
        after: a folder of the same photos after it, with the same names and crops.
        brightest: good photos with a higher mean are left out, since they teach it to accept overexposure.
        samples: how many examples of each kind a batch has. Kinds that are left out keep their default.
        batches: how many steps make an epoch. The ranks share each batch.
        workers: how many processes make the batches.
        seed: it decides the crops and the damage.
        cache: the folder for small copies of the photos, at 110 kB each.
        validation_share: the share of the photos that is held out, rounded down. For a kind of example
            that this leaves without any, validation takes fixed examples of the training photos.
    """

    def __init__(
        self,
        photos: Sources | None = None,
        tables: list[WellRated] | None = None,
        night_tables: list[WellRated] | None = None,
        underwater: list[str] | None = None,
        root: str = ".",
        before: str | None = None,
        after: str | None = None,
        brightest: float = 0.66,
        samples: dict[str, int] | None = None,
        batches: int = 500,
        workers: int = 0,
        seed: int = 0,
        cache: str = "runs/cache",
        validation_share: float = 0.0,
    ) -> None:
        super().__init__(cache, validation_share, seed)
        self.samples = {name: kind.per_batch for name, kind in KINDS.items()} | (samples or {})
        check_counts(self.samples, KINDS)
        check_settings(brightest=brightest, batches=batches, workers=workers)
        if (before is None) != (after is None):
            raise InputError("pairs need both before and after")
        self.brightest, self.batches, self.workers = brightest, batches, workers
        # Each source of good photos keeps a list of its own.
        self.good = [good_photos(None, [table], root) for table in tables or []]
        if photos is not None or not (tables or before):
            self.good.append(good_photos(photos, [], root))
        self.others = good_photos(None, night_tables, root) if night_tables else []
        self.underwater = [
            path for one in underwater or [] for path in photos_or_rows(one, "underwater", root)
        ]
        self.pairs = paired_photos(before, after) if before and after else []

    def setup(self, stage: str) -> None:
        pools = self._sorted_photos()
        if self.underwater:
            pools["underwater"] = [_Part.of(self._read(self.underwater))]
        if self.pairs:
            pools["pairs"] = [self._read_pairs()]
        sizes = {
            kind.pool: sum(len(part.ids) for part in pools.get(kind.pool, [])) for kind in KINDS.values()
        }
        self.counts = {
            name: count for name, count in self.samples.items() if count and sizes[KINDS[name].pool]
        }
        if not self.counts:
            raise InputError("there is nothing to learn from: no photo can be read, or all samples are 0")
        self.record = {"photos": sizes, "samples": self.counts, "seed": self.seed}
        trained, held_out = _split(
            {name: pools[name] for name in sizes if sizes[name]}, self.validation_share
        )
        self.train, self.validation = (
            Examples(pools, self.counts, (self.seed, side)) for side, pools in enumerate((trained, held_out))
        )

    def _read(self, paths: list[str]) -> Photos:
        return self.extractor.photos(_Grids(), paths)

    def _sorted_photos(self) -> dict[str, list["_Part"]]:
        good, pools, unused = list(map(self._read, self.good)), dict[str, list[_Part]](), 0
        for photos in [*good, *([self._read(self.others)] if self.others else [])]:
            is_good, joining = photos in good, dict[str, list[int]]()
            is_known = np.isin(photos.ids, np.concatenate([photos.ids[:0], *(one.ids for one in good)]))
            for number, row in enumerate(row for chunk in photos.rows.chunks() for row in chunk.tolist()):
                names = pools_of(Traits(*row[:-1]), is_good, self.brightest)
                unused += is_good and not names
                for name in names if is_good or not is_known[number] else ():
                    joining.setdefault(name, []).append(number)
            # A small source is drawn more often, so that a large one's look is not the only good one.
            repeats = round((max(map(len, good)) / len(photos)) ** 0.5) if is_good else 1
            for name, numbers in joining.items():
                part = _Part(photos.pixels.select(np.array(numbers)), photos.ids[numbers])
                pools.setdefault(name, []).append(part._replace(repeats=repeats if name == "good" else 1))
        if good and "finished" not in pools:
            raise InputError(
                "no photo has black, white and a mean of {} to {}, so none can be damaged".format(*EXPOSED)
            )
        if unused:
            warnings.warn(
                f"left out {unused} photos that have a mean above {self.brightest:g} (brightest), or below "
                f"{DARKEST:g} with no lamps, or that are dull, pale, or both backlit and faded",
                stacklevel=1,
            )
        return pools

    def _read_pairs(self) -> "_Part":
        photos = self._read([path for pair in self.pairs for path in pair])
        numbers = photos.of_paths.reshape(-1, 2)
        shapes = photos.rows.with_columns([-1])[:].numpy()[numbers, 0]
        is_read, lies_on = (numbers >= 0).all(1), shapes.max(1) <= _ASPECT_SLACK * shapes.min(1)
        for before, after in (self.pairs[i] for i in np.flatnonzero(is_read & ~lies_on)):
            warnings.warn(
                f"skipped {after}: is cropped or turned, and so does not lie on {before}", stacklevel=1
            )
        befores, afters = numbers[is_read & lies_on].T
        return _Part(
            photos.pixels.select(befores).side_by_side(photos.pixels.select(afters)), photos.ids[befores]
        )

    def train_dataloader(self) -> Batches:
        return Batches(self.train, self.batches, self.trainer, self.workers)

    def val_dataloader(self) -> Batches:
        return Batches(self.validation, _VALIDATION_BATCHES)


class _Part(NamedTuple):
    """The photos that one source gives to one pool, their ids, and how many times each is in the pool."""

    pixels: Rows
    ids: Array
    repeats: int = 1

    @classmethod
    def of(cls, photos: Photos) -> "_Part":
        return cls(photos.pixels, photos.ids)


def _split(pools: dict[str, list[_Part]], share: float) -> tuple[dict[str, Rows], dict[str, Rows]]:
    """Return the pools for training and for validation. A photo is on the same side in all of them."""
    ids = np.unique(np.concatenate([part.ids for parts in pools.values() for part in parts]))
    held_out_ids, trained, held_out = ids[: int(share * len(ids))], {}, {}
    for name, parts in pools.items():
        rows = functools.reduce(Rows.followed_by, (part.pixels for part in parts))
        repeats = np.concatenate([np.full(len(part.ids), part.repeats) for part in parts])
        is_held = np.isin(np.concatenate([part.ids for part in parts]), held_out_ids)
        is_held &= not is_held.all()  # A pool of one or two photos is needed for training.
        trained[name] = rows.select(np.arange(len(rows)).repeat(repeats * ~is_held))
        held_out[name] = rows.select(is_held) if is_held.any() else trained[name]
    return trained, held_out
