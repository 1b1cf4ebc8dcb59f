"""The Lightning data module for AutoEnhance's network: photos in memory, and fresh damage for each batch."""

import warnings
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from enhtorch.distortions.simulation.draws import Draws
from enhtorch.enhance.network import THUMBNAIL_SIDE
from enhtorch.enhance.view import view_of
from enhtorch.errors import FileError, InputError
from enhtorch.io.images.reading import read_image
from enhtorch.ops.rounding import to_bytes, to_unit
from enhtorch.runtime.workers import ordered_map, worker_count
from enhtorch.training.data import batches_for
from enhtorch.training.enhancer.examples import KINDS, finished
from enhtorch.training.enhancer.pools import DARKEST, EXPOSED, pools_of, traits_of
from enhtorch.training.photos import WellRated, good_photos, images_in, paired_photos

_SIDE = 2 * THUMBNAIL_SIDE  # Training views are smaller than AutoEnhance's, which halves the time.
_STORED_SIDE = 192  # Each photo is kept as a grid of this side, from which views are cropped: 110 kB.
_LEAST_CROP = 0.6  # A crop has at least this share of each side.


class DamagedPhotos(lightning.LightningDataModule):
    """Good photos with simulated damage, a user's pairs of before and after, or both.

    Args:
        photos: a folder of good photos.
        tables: rating tables whose well-rated rows are good photos too.
        night_tables: rating tables in which to find night scenes, to be left dark, and backlit ones.
        underwater: folders of unprocessed underwater photos, or rating tables of them.
        root: the folder that the paths of those three lists start from.
        before: a folder of photos before their editing.
        after: a folder of the same photos after it, with the same names and crops.
        brightest: good photos with a higher mean are left out, since they teach it to accept overexposure.
        samples: how many examples of each kind a batch has. Kinds that are left out keep their default.
        batches: how many steps make an epoch. Each rank draws a batch of its own for each.
        workers: how many processes make the batches.
        seed: it decides the crops and the damage.
    """

    def __init__(
        self,
        photos: str | None = None,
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
    ) -> None:
        super().__init__()
        if unknown := set(samples or {}) - set(KINDS):
            raise InputError(f"samples has the key {min(unknown)!r}; the kinds are {', '.join(KINDS)}")
        self.samples = {name: kind.per_batch for name, kind in KINDS.items()} | (samples or {})
        if min(*self.samples.values(), workers, seed, batches - 1) < 0:
            raise InputError("samples, workers and seed must be at least 0, and batches at least 1")
        if (before is None) != (after is None):
            raise InputError("pairs need both before and after")
        self.brightest, self.batches, self.workers, self.seed = brightest, batches, workers, seed
        # Each source of good photos keeps a list of its own.
        self.good = [good_photos(None, [table], root) for table in tables or []]
        if photos is not None or not (tables or before):
            self.good.append(good_photos(photos, [], root))
        self.files: dict[str, list[Any]] = {
            "others": good_photos(None, night_tables, root) if night_tables else [],
            "underwater": [
                file for path in underwater or [] for file in images_in(Path(root) / path, "underwater")
            ],
            "pairs": paired_photos(before, after) if before and after else [],
        }

    def setup(self, stage: str) -> None:
        pools = self._sorted_photos()
        pools |= {name: _read_all(self.files[name]) for name in ("underwater", "pairs")}
        counts = {name: count for name, count in self.samples.items() if count and pools[KINDS[name].pool]}
        if not counts:
            raise InputError("there is nothing to learn from: no photo can be read, or all samples are 0")
        self.examples = _Batches(pools, counts, batches_for(self.batches, self.trainer), self.seed)
        sizes = {name: len(set(pool)) for name, pool in pools.items()}
        self.record = {"photos": sizes, "samples": counts, "seed": self.seed}

    def _sorted_photos(self) -> dict[str, list[Tensor]]:
        pools: dict[str, list[Tensor]] = {kind.pool: [] for kind in KINDS.values()}
        good, unused = {path for source in self.good for path in source}, 0
        for source in [*self.good, [path for path in self.files["others"] if path not in good]]:
            is_good = source in self.good
            # A small source is drawn more often, so that a large one's look is not the only good one.
            repeats = round((max(map(len, self.good)) / len(source)) ** 0.5) if is_good else 1
            for photo in _read_all(source):
                names = pools_of(traits_of(photo), is_good, self.brightest)
                unused += is_good and not names
                for name in names:
                    pools[name] += [photo] * (repeats if name == "good" else 1)
        if good and not pools["finished"]:
            raise InputError(
                "no photo has black, white and a mean of {} to {}, so none can be damaged".format(*EXPOSED)
            )
        if unused:
            warnings.warn(
                f"left out {unused} photos that have a mean above {self.brightest:g} (brightest), or below "
                f"{DARKEST:g} with no lamps, or are both backlit and faded",
                stacklevel=1,
            )
        return pools

    def train_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self.examples, batch_size=None, num_workers=self.workers)


class _Batches(Dataset[tuple[Tensor, Tensor, Tensor]]):
    """Each item is a whole batch: the views before and after, and the mask of the pixels that count."""

    def __init__(
        self, pools: dict[str, list[Tensor]], counts: dict[str, int], length: int, seed: int
    ) -> None:
        self.pools, self.counts, self.length, self.seed = pools, counts, length, seed

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor, Tensor]:
        # torch's generator differs between epochs, and the index differs between processes.
        seed = [self.seed, index, int(torch.randint(2**31, ()))]
        random = torch.Generator().manual_seed(hash(tuple(seed)) % 2**63)
        pairs: list[tuple[Tensor, Tensor]] = []

        def draws_for(images: Tensor) -> Draws:
            return Draws([[*seed, len(pairs), row] for row in range(len(images))], images)

        for name, count in self.counts.items():
            pool = self.pools[KINDS[name].pool]
            rows = torch.randint(len(pool), (count,), generator=random).tolist()
            photos = to_unit(torch.stack([_cropped(pool[row], random) for row in rows]))
            pairs.append(KINDS[name].make(photos, draws_for(photos)))
        before, after = (torch.cat(images) for images in zip(*pairs))
        return finished(before, after, draws_for(before))


def _cropped(photo: Tensor, random: torch.Generator) -> Tensor:
    """Return the view of a random crop, which is mirrored half of the time."""
    for dim in (1, 2):
        size, place, flip = torch.rand(3, generator=random).tolist()
        length = (_STORED_SIDE - 1) * (1 - (1 - _LEAST_CROP) * size**2)
        start = (_STORED_SIDE - 1 - length) * place
        index = torch.linspace(start, start + length, _SIDE).round().long()
        photo = photo.index_select(dim, index.flip(0) if dim == 2 and flip < 0.5 else index)
    return photo


def _read_all(files: list[Any]) -> list[Tensor]:
    photos = []
    for result in ordered_map(_read, files, worker_count(None, len(files))):
        if isinstance(result, str):
            warnings.warn(f"skipped {result}", stacklevel=1)
        else:
            photos.append(torch.from_numpy(result))
    return photos


def _read(file: str | tuple[str, str]) -> Any:
    """Return a photo's grid as an array, with six channels for a pair, or else the error as text."""
    try:
        paths = [file] if isinstance(file, str) else file
        images = [read_image(path, dtype=torch.uint8)[None] for path in paths]
        shapes = [image.shape[2] / image.shape[3] for image in images]
        if max(shapes) > 1.02 * min(shapes):
            raise FileError(paths[-1], f"is cropped or turned, and so does not lie on {paths[0]}")
    except FileError as error:
        return str(error)
    views = [view_of(image, _STORED_SIDE).expand(-1, 3, -1, -1) for image in images]
    return to_bytes(torch.cat(views, 1))[0].numpy()
