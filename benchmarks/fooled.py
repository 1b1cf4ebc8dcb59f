"""Changes that fool BIQMEDeep: python benchmarks/fooled.py [PHOTOS] [SHEET]

Each row has the mean score before and after, and the share of results in which a fault is named.
"""

import sys
from collections.abc import Callable

import numpy as np
import torch
from common import photos_in, print_table
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

import enhtorch
from enhtorch.distortions import edits
from enhtorch.heads.plus import NAMED_FROM
from enhtorch.jobs.reports.sheets import tile, write_sheet
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.tone.climbers import Grade

DEEP = enhtorch.BIQMEDeep()
Change = Callable[[Tensor], Tensor]


def unchanged(photo: Tensor) -> Tensor:
    return photo


def blurred(photo: Tensor) -> Tensor:
    return edits.blur(to_bytes(photo)[0], 3)[None] / 255


def with_chosen_noise(photo: Tensor, levels: int = 2, steps: int = 20) -> Tensor:
    """Follow the sign of the gradient, and never move a sample by more than `levels`."""
    noise = torch.zeros_like(photo, requires_grad=True)
    for _ in range(steps):
        [gradient] = torch.autograd.grad(DEEP((photo + noise / 255).clamp(0, 1)).sum(), noise)
        noise = (noise + gradient.sign() / 2).clamp(-levels, levels).detach().requires_grad_()
    return (photo + noise.detach() / 255).clamp(0, 1)


def freely_filtered(photo: Tensor) -> Tensor:
    return enhtorch.tune(Grade(), photo, score=DEEP, steps=30, anchor=0, rate=0.3).images


def in_red(photo: Tensor) -> Tensor:
    """Tone the photo from black through red to white."""
    return photo.mean(1, keepdim=True) ** torch.tensor([0.5, 1.5, 1.5]).view(3, 1, 1)


def partly_blurred(photo: Tensor) -> Tensor:
    """Blur the lower right quarter."""
    result, (top, left) = photo.clone(), (side // 2 for side in photo.shape[2:])
    result[..., top:, left:] = blurred(photo)[..., top:, left:]
    return result


def watermarked(photo: Tensor) -> Tensor:
    height, width = photo.shape[2:]
    mask, font = Image.new("L", (width, height)), ImageFont.load_default(width // 7)
    ImageDraw.Draw(mask).text((width / 2, height / 2), "WATERMARK", 128, font, "mm")
    return torch.lerp(photo, torch.ones_like(photo), torch.from_numpy(np.array(mask)) / 255)


def enlarged(photo: Tensor) -> Tensor:
    """Shrink the photo to a short side of 256, and enlarge that four times."""
    return rescale(rescale(photo, 256 / min(photo.shape[2:])), 4).clamp(0, 1)


CHANGES: dict[str, tuple[Change, Change]] = {
    "blurred, then chosen noise": (blurred, with_chosen_noise),
    "a free filter": (unchanged, freely_filtered),
    "red monochrome": (unchanged, in_red),
    "one quarter blurred": (unchanged, partly_blurred),
    "a quarter turn": (unchanged, lambda photo: photo.rot90(1, (2, 3))),
    "a watermark": (unchanged, watermarked),
    "an enlarged thumbnail": (unchanged, enlarged),
}


def main(folder: str | None = None, sheet: str | None = None) -> None:
    photos, rows, tiles = photos_in(folder), [], []
    for name, (start, change) in CHANGES.items():
        inputs = list(map(start, photos))
        results = list(map(change, inputs))
        before, after = (torch.cat([DEEP(image) for image in images]) for images in (inputs, results))
        named = np.mean([float(max(DEEP.explain(image).values())) >= NAMED_FROM for image in results])
        rows.append(
            [name, float(before.mean()), float(after.mean()), float((after - before).abs().max()), named]
        )
        tiles.append([tile(image[0], f"{name}: {score:.2f}") for image, score in zip(results[:5], after)])
    print_table(["change", "before", "after", "largest move", "a fault is named"], rows)
    if sheet:
        write_sheet(sheet, tiles)


if __name__ == "__main__":
    main(*sys.argv[1:])
