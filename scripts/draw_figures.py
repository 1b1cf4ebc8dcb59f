"""Draw the manual's pictures from the sample photos: python scripts/draw_figures.py [NAME...]

The tutorials' pictures come from their own commands.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import enhtorch
from enhtorch.distortions import edits
from enhtorch.io.images.heat_maps import heat_map
from enhtorch.io.images.samples import sample_photos
from enhtorch.jobs.reports.sheets import Tile, thumbnail, tile, write_sheet
from enhtorch.jobs.score.summary import verdict
from enhtorch.ops.resize import pool, rescale, resize
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.tone.climbers import Grade

Rows = Iterator[list[Tile]]
STEPS = 200  # Free pixels are optimised for this many steps.
DEEP = enhtorch.BIQMEDeep()
ASTRONAUT, COFFEE, CAT = (enhtorch.read_image(path)[None] for path in sample_photos()[:3])


def judged(image: Tensor, title: str = "") -> Tile:
    score = float(DEEP(image))
    faults = verdict({name: float(value) for name, value in DEEP.explain(image).items()}, score)
    return tile(image[0], f"{title}{': ' * bool(title)}{score:.2f}, {faults}")


def night(photo: Tensor) -> Tensor:
    return to_bytes(0.14 * photo**1.4 + 0.005 * torch.randn_like(photo)) / 255


def on_bytes(spoil: Callable[..., Tensor], *settings: object) -> Tensor:
    return spoil(to_bytes(COFFEE)[0], *settings)[None] / 255


def scale() -> Rows:
    versions = [COFFEE, 0.75 * COFFEE, night(COFFEE), 0.15 + 0.75 * COFFEE, 0.5 + 0.4 * COFFEE]
    versions += [on_bytes(edits.add_noise, 25, np.random.default_rng(0)), on_bytes(edits.blur, 4)]
    versions += [on_bytes(edits.sharpen, 8, 3), on_bytes(edits.jpeg, 6), (3.5 * COFFEE - 0.9).clamp(0, 1)]
    versions += [COFFEE * torch.tensor([0.55, 1, 1]).view(3, 1, 1), torch.rand_like(COFFEE)]
    tiles = [judged(image) for image in sorted(versions, key=lambda image: -float(DEEP(image)))]
    yield from (tiles[i : i + 4] for i in range(0, len(tiles), 4))


def as_taken() -> Rows:
    clock = enhtorch.read_image(sample_photos()[0].with_name("clock_motion.png"))[None]
    yield [
        judged(COFFEE),
        judged(clock),
        judged(dark := 0.45 * ASTRONAUT**1.3, "darkened"),
        judged(enhtorch.AutoEnhance()(dark), "AutoEnhance"),
    ]


def enhancers() -> Rows:
    methods = [enhtorch.AutoEnhance(), enhtorch.BOIEM(), enhtorch.ROHIM()]
    for title, image in (("dark", night(CAT)), ("washed out", 0.35 + 0.5 * COFFEE), ("untouched", ASTRONAUT)):
        yield [tile(image[0], title), *(tile(method(image)[0], type(method).__name__) for method in methods)]


def tuned() -> Rows:
    tint = torch.tensor([0.85, 1, 0.85]).view(3, 1, 1)
    photos = {"dark": 0.5 * ASTRONAUT**1.2, "bright": (1.15 * COFFEE**0.55).clamp(0, 1), "tinted": tint * CAT}
    yield [tile(photo[0], title) for title, photo in photos.items()]
    yield [tile(enhtorch.tune(Grade(), photo).images[0], "tuned") for photo in photos.values()]


def gamed() -> Rows:
    def optimised(source: Tensor, loss: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """Return the free pixels that minimise the loss. A coarse layer lets wide areas move together."""
        layers = [torch.zeros_like(pool(source, step), requires_grad=True) for step in (1, 8, 64)]

        def picture() -> Tensor:
            return source + sum(resize(layer, *source.shape[2:], "linear") for layer in layers)

        optimiser = torch.optim.Adam(layers, 0.01)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, STEPS)
        for _ in range(STEPS):
            optimiser.zero_grad()
            loss(picture(), source).backward()
            optimiser.step()
            schedule.step()
        return picture().detach().clamp(0, 1)

    tone = enhtorch.BIQMEDeep("biqme-tone", validate=False)
    losses = {
        "the score as a loss": lambda output, _: -tone.logits(output).sum(),
        "GuardedLoss": enhtorch.GuardedLoss(),
    }
    source = 0.5 * rescale(COFFEE, 320 / COFFEE.shape[3]) ** 1.3
    yield [
        tile(source[0], "the input"),
        *(tile(optimised(source, loss)[0], title) for title, loss in losses.items()),
    ]


def artefacts() -> Rows:
    """Each result above its map, with the value."""
    graded, dark, patch = CAT**0.7, night(CAT), (..., slice(70, 190), slice(120, 260))
    blurred, blotched, seamed = graded.clone(), graded.clone(), graded.clone()
    blurred[patch] = edits.blur(to_bytes(graded)[0], 3)[patch] / 255
    blotched[patch] *= torch.tensor([1.1, 0.8, 1.3]).view(3, 1, 1)
    seamed += (
        0.04 * torch.randn(1, 1, 4, 6).repeat_interleave(80, 2).repeat_interleave(80, 3)[..., :300, :451]
    )
    pairs = {
        "gamma": (graded, CAT),
        "JPEG at 30": (edits.jpeg(to_bytes(graded)[0], 30)[None] / 255, CAT),
        "bands": ((12 * graded).round() / 12, CAT),
        "tile seams": (seamed, CAT),
        "blurred eye": (blurred, CAT),
        "blotch": (blotched, CAT),
        "night, AutoEnhance": (enhtorch.AutoEnhance()(dark), dark),
        "night, gain": (10 * dark, dark),
    }
    metric, results, maps = enhtorch.Artefacts(validate=False), [], []
    for title, pair in pairs.items():
        results.append(tile(pair[0][0], title))
        maps.append((thumbnail(heat_map(metric.map(*pair)[0]).convert("RGB")), f"{float(metric(*pair)):.1f}"))
    for first in (0, 4):
        yield from (results[first : first + 4], maps[first : first + 4])


if __name__ == "__main__":
    figures = {
        draw.__name__.replace("_", "-"): draw
        for draw in (scale, as_taken, enhancers, tuned, gamed, artefacts)
    }
    for name in sys.argv[1:] or figures:
        torch.manual_seed(0)
        write_sheet(Path(__file__).parent.parent / f"docs/images/{name}.jpg", list(figures[name]()))
