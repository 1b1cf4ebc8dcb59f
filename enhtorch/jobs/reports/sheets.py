"""Labelled contact sheets."""

import io
import os
from collections.abc import Sequence
from pathlib import Path

from PIL import Image, ImageDraw, ImageFont, ImageOps
from torch import Tensor

from enhtorch.io.atomic import write_whole
from enhtorch.io.text import printable
from enhtorch.ops.rounding import to_bytes

Tile = tuple[Image.Image, str]
_WIDTH = 320  # A tile is at most this wide, in pixels.
_HEIGHT = 240  # A tile is at most this high.
_GAP = 8  # The space between tiles.
_CAPTION = 26  # The height of the line of text under a tile.


def tile(image: Tensor, caption: str) -> Tile:
    """Return a (C, H, W) image, cut down to its size on the sheet."""
    return thumbnail(picture_of(image)), printable(caption)


def picture_of(image: Tensor) -> Image.Image:
    return Image.fromarray(to_bytes(image).expand(3, -1, -1).permute(1, 2, 0).contiguous().cpu().numpy())


def thumbnail(picture: Image.Image) -> Image.Image:
    return ImageOps.contain(picture, (_WIDTH, _HEIGHT), Image.Resampling.LANCZOS)


def write_sheet(path: str | os.PathLike[str], rows: Sequence[Sequence[Tile]]) -> None:
    """Write the sheet as JPEG if the name says so, or else as PNG."""
    heights = [max(picture.height for picture, _ in row) + _CAPTION + _GAP for row in rows]
    sheet = Image.new(
        "RGB", (_GAP + max(map(len, rows)) * (_WIDTH + _GAP), _GAP + sum(heights)), (48, 48, 48)
    )
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(16)
    for i, row in enumerate(rows):
        baseline = _GAP + sum(heights[: i + 1]) - _CAPTION - _GAP
        for j, (picture, caption) in enumerate(row):
            centre = _GAP + j * (_WIDTH + _GAP) + _WIDTH // 2
            sheet.paste(picture, (centre - picture.width // 2, baseline - picture.height))
            caption = " ".join(caption.split("\n"))
            while draw.textlength(caption, font) > _WIDTH:
                caption = "..." + caption[4:]
            draw.text((centre, baseline + 4), caption, "white", font, anchor="ma")
    file = io.BytesIO()
    sheet.save(file, "JPEG" if Path(path).suffix.lower() in (".jpg", ".jpeg") else "PNG", quality=88)
    write_whole(path, file.getvalue())
