"""Scoring from views: the small copies that are all that some metrics read of a photo.

A worker makes the views, straight from the decoded bytes. Those of one shape then form a batch, whatever the
sizes of their photos.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from enhtorch.features.base import View
from enhtorch.ops.bars import find_picture
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes
from enhtorch.runtime.batches import results_or_errors, runs_of

_TINY = 256  # Views of fewer values are stacked before they are moved, since each move is a launch.


class Framing(NamedTuple):
    """What a metric does to a photo before it takes its views."""

    ignore_bars: bool = False
    short_side: int | None = None

    def applied_to(self, image: Tensor) -> Tensor:
        if self.ignore_bars:
            image = find_picture(image)[0].crop(image)
        if self.short_side is not None:
            image = to_bytes(rescale(image.contiguous(), self.short_side / min(image.shape[2:])))
        return image


Views = dict[tuple[Framing, str], Tensor]  # One photo's views, by their framing and their name.


def views_of(image: Tensor, wanted: Mapping[Framing, Iterable[View]]) -> Views:
    """Return the views of (C, H, W) bytes, in any layout. One that several metrics read is made once."""
    views: Views = {}
    for framing, kinds in wanted.items():
        framed = framing.applied_to(image[None].expand(1, 3, -1, -1))
        for view in kinds:
            if (framing, view.name) not in views:
                views[framing, view.name] = view.make(framed)[0].contiguous()
    return views


def stacked_on(device: torch.device, views: list[Tensor]) -> Tensor:
    """Move the views to the device straight from the workers' memory, and stack them there."""
    if views[0].numel() < _TINY:
        return torch.stack(views).to(device)
    return torch.stack([view.to(device, non_blocking=True) for view in views])


def measured_by_shape(
    measure: Callable[[Tensor], Tensor], views: Sequence[Tensor], device: torch.device, budget: int
) -> list[Tensor | str]:
    """Return each view's row of values on the device, or why it has none. A batch has `budget` pixels."""

    def work(places: list[int]) -> Sequence[Tensor]:
        return measure(stacked_on(device, [views[place] for place in places])).unbind()

    by_shape: dict[torch.Size, list[int]] = {}
    for place, view in enumerate(views):
        by_shape.setdefault(view.shape, []).append(place)
    results: dict[int, Tensor | str] = {}
    for shape, places in by_shape.items():
        for batch in runs_of(places, lambda _: shape[-2:].numel(), budget):  # noqa: B023
            results |= zip(batch, results_or_errors(batch, work, device))
    return [results[place] for place in range(len(views))]
