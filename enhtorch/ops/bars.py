"""Flat bars around a picture, as padding and letterboxing leave them. The rules and constants are ours."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.ops.checks import MIN_SIDE, check_images
from enhtorch.ops.rounding import to_levels

_FLAT = 0.75  # A bar's line is on average within this many levels of its colour. Sensor noise is more.
_RINGING = 16  # JPEG disturbs this many lines of a bar, in the block that it shares with the picture.
_JUMP = 3  # A bar ends at a line that strays this many times as far as the one before.
# At least this fraction of the boundary pixels must differ from the bar. A sky is no bar, since it ends at
# its first roof or leaf.
_EDGE_SHARE = 0.6
# A grey's channels differ by at most these levels. A coloured bar counts only with its twin opposite.
_GREY = 3
_RIM = 0.015  # A strip thinner than this share of the short side may be the photo's own edge.
_RIM_MARGIN = 10  # Such a strip belongs to the photo if it is within this many levels of the photo's range.


class Box(NamedTuple):
    """Where a picture lies in its frame: `image[..., top:bottom, left:right]`."""

    top: int
    bottom: int
    left: int
    right: int

    def crop(self, images: Tensor) -> Tensor:
        """Return the picture, as a view of the frame."""
        return images[..., self.top : self.bottom, self.left : self.right]


_known = contextvars.ContextVar[tuple[torch.Size, dict[Box, list[int]]] | None]("bars", default=None)


def find_picture(images: Tensor) -> list[Box]:
    """Find the box inside the flat bars of each of (N, C, H, W) images. Without bars, it is the whole frame.

    A bar is one flat colour from an edge of the frame to a straight and sudden edge of the picture. So a
    plain sky or a studio backdrop is none, and nor is a scan's thin rim.
    This reads values back from the device.

    Examples:
        >>> padded = torch.nn.functional.pad(torch.rand(1, 3, 32, 64), (0, 0, 16, 16), value=1)
        >>> enhtorch.find_picture(padded)
        [Box(top=16, bottom=48, left=0, right=64)]
    """
    check_images(images, values=False, min_side=1)
    whole, images = Box(0, images.shape[2], 0, images.shape[3]), images.detach()
    edges = (images[:, :, 0], images[:, :, -1], images[..., 0], images[..., -1])
    strays = torch.stack([_strays(to_levels(edge[:, :, None])).squeeze(1) for edge in edges]).amin(0)
    return [
        _inside(image.cpu()) if stray <= _FLAT else whole for image, stray in zip(images, strays.tolist())
    ]


def inside_bars(work: Callable[[Tensor], Tensor], images: Tensor) -> Tensor:
    """Return a row of `work` for each image's picture."""
    groups = rows_by_box(images) if len(images) and not images.is_meta else {}
    if len(groups) <= 1:
        return work(next(iter(groups)).crop(images) if groups else images)
    results = {
        row: result for box, rows in groups.items() for row, result in zip(rows, work(box.crop(images)[rows]))
    }
    return torch.stack([results[row] for row in range(len(images))])


@contextlib.contextmanager
def same_bars(images: Tensor) -> Iterator[None]:
    """Look for the bars of these images once. Within the block, they hold for any batch of this shape."""
    token = _known.set((images.shape, rows_by_box(images)))
    try:
        yield
    finally:
        _known.reset(token)


def rows_by_box(images: Tensor) -> dict[Box, list[int]]:
    if not torch.compiler.is_compiling() and (known := _known.get()) and known[0] == images.shape:
        return known[1]
    groups: dict[Box, list[int]] = {}
    for row, box in enumerate(find_picture(images)):
        groups.setdefault(box, []).append(row)
    return groups


def _strays(lines: Tensor) -> Tensor:
    """Return how far each of (..., C, lines, W) is from the first line's mean colour, in levels."""
    return (lines - lines[..., :1, :].mean(-1, keepdim=True)).abs().mean((-3, -1))


def _inside(image: Tensor) -> Box:
    """Return the box inside the bars. It looks twice, since bars of one direction may cross the others."""
    box = Box(0, image.shape[1], 0, image.shape[2])
    for _ in range(2):
        part = box.crop(image)
        sides = [_Side(lines, end) for lines in (part, part.mT) for end in (False, True)]
        top, bottom = _bars(sides[0], sides[1], slice(sides[2].flat, part.shape[2] - sides[3].flat))
        left, right = _bars(sides[2], sides[3], slice(sides[0].flat, part.shape[1] - sides[1].flat))
        inner = Box(box.top + top, box.bottom - bottom, box.left + left, box.right - right)
        if inner == box or min(inner.bottom - inner.top, inner.right - inner.left) < MIN_SIDE:
            break
        box = inner
    return box


class _Side:
    """One edge of a frame: its colour, and how many lines from it are `flat` in that colour."""

    def __init__(self, image: Tensor, from_end: bool) -> None:
        self.image, self.from_end, self.flat = image, from_end, 0
        self.colour = self.lines(0, 1).mean(2, keepdim=True)
        while self.flat < image.shape[1]:  # It reads a few lines at a time, since most sides have no bar.
            is_flat = (self.lines(self.flat, 32) - self.colour).abs().mean((0, 2)) <= _FLAT
            self.flat += (count := int(is_flat.cumprod(0).sum()))
            if count < len(is_flat):
                break

    def lines(self, first: int, count: int) -> Tensor:
        end = self.image.shape[1] - first
        lines = (
            self.image[:, max(0, end - count) : end].flip(1)
            if self.from_end
            else self.image[:, first : first + count]
        )
        return to_levels(lines)

    def bar(self, span: slice) -> int:
        """Return the bar's thickness or 0, judged along the `span` that the picture may take."""
        if not self.flat or span.start >= span.stop or self.flat + MIN_SIDE > self.image.shape[1]:
            return 0
        distances = (self.lines(self.flat - 1, _RINGING + 2)[..., span] - self.colour).abs().mean(0)
        strays = distances.mean(1)
        last = int(strays.diff().argmax()) if strays[1] < strays.max() / _JUMP else 0
        after = distances[last + 1 : last + 3].amax(0)  # Resizing may have blended one line.
        is_sudden = after.mean() > _JUMP * strays[: last + 1].mean().maximum(strays[max(0, last - 1)])
        is_whole = (after > (1.5 * strays[: last + 1].median()).clamp_min(0.5)).float().mean() >= _EDGE_SHARE
        return self.flat + last if is_sudden and is_whole and not self._is_rim(self.flat + last) else 0

    def _is_rim(self, thickness: int) -> bool:
        """Say whether it is a thin line in one of the picture's own tones, as scans have. That is no bar."""
        if thickness > _RIM * min(self.image.shape[1:]) or not _GREY < self.colour.mean() < 255 - _GREY:
            return False
        inner = self.image[:, 2 * thickness : -2 * thickness, 2 * thickness : -2 * thickness]
        low, high = to_levels(torch.stack([inner.amin(), inner.amax()])) if inner.numel() else (0, 255)
        return bool(low - _RIM_MARGIN <= self.colour.mean() <= high + _RIM_MARGIN)


def _bars(first: _Side, second: _Side, span: slice) -> tuple[int, int]:
    a, b = first.bar(span), second.bar(span)
    if (first.colour - second.colour).abs().max() <= _GREY and first.flat and second.flat:
        # A white sky may touch one of two white bars. They are then taken to be equally thick.
        a, b = a or b * (first.flat >= b - 1), b or a * (second.flat >= a - 1)
        if a and b:
            return a, b
    is_grey = [bool(side.colour.max() - side.colour.min() <= _GREY) for side in (first, second)]
    return a * is_grey[0], b * is_grey[1]
