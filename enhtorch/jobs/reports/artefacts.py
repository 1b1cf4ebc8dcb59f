"""A method's damage as pictures for a page: its map, and its worst region beside the input's."""

import torch
from PIL import Image, ImageDraw
from torch import Tensor
from torch.nn import functional as F

from enhtorch.errors import InputError
from enhtorch.io.images.heat_maps import heat_map
from enhtorch.io.images.reading import read_image
from enhtorch.jobs.reports.pages import Card, data_url
from enhtorch.jobs.reports.sheets import picture_of, thumbnail
from enhtorch.jobs.reports.thumbnails import Reading
from enhtorch.metrics.artefacts import Artefacts
from enhtorch.ops.bars import Box
from enhtorch.ops.resize import resized

_REGION = (72, 96)  # The worst region has this height and width, so that a page shows each pixel of it.
_STRIDE = 8  # It is looked for at steps of this many pixels.
_TOO_DARK = 2  # An input that is darker than the result by this factor is brightened, or nothing would show.
_MOST_GAIN = 64  # A black input is brightened no more than this.


def damage_cards(result: str, source: str, value: float, reading: Reading) -> list[Card]:
    """Return the three cards that stand beside a result. There are none if a file is gone."""
    try:
        ours, theirs = (read_image(path, dtype=torch.uint8, **reading._asdict()) for path in (result, source))
    except InputError:
        return []
    errors = Artefacts().map(ours[None], theirs[None])[0]
    box = worst_region(errors)
    ours, theirs = box.crop(ours) / 255, box.crop(resized(theirs[None] / 255, ours.shape[1:])[0])
    gain = min(float(ours.mean() / theirs.mean().clamp_min(1e-6)), _MOST_GAIN)
    gain, remark = (gain, f", brightened {gain:.0f} times") if gain >= _TOO_DARK else (1, "")
    place = f"{box.right - box.left}x{box.bottom - box.top} pixels, at x = {box.left} and y = {box.top}"
    return [
        Card(data_url(_marked(heat_map(errors), box)), "", value, "artefacts"),
        Card(data_url(picture_of(ours), "PNG"), place, None, "the worst region"),
        Card(data_url(picture_of(gain * theirs), "PNG"), "", None, f"the input there{remark}"),
    ]


def worst_region(errors: Tensor) -> Box:
    """Return the box with the most error, from a (1, H, W) map."""
    height, width = (min(pair) for pair in zip(_REGION, errors.shape[1:]))
    cells = F.avg_pool2d(errors, _STRIDE).square()
    sums = F.avg_pool2d(cells, (height // _STRIDE, width // _STRIDE), 1)[0]
    row, column = divmod(int(sums.argmax()), sums.shape[1])
    top, left = min(row * _STRIDE, errors.shape[1] - height), min(column * _STRIDE, errors.shape[2] - width)
    return Box(top, top + height, left, left + width)


def _marked(picture: Image.Image, box: Box) -> Image.Image:
    small = thumbnail(picture.convert("RGB"))
    corners = [side * small.width / picture.width for side in (box.left, box.top, box.right, box.bottom)]
    ImageDraw.Draw(small).rectangle(corners, outline="cyan", width=2)
    return small
