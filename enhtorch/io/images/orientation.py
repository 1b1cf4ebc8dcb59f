"""What EXIF's eight orientations do to pixels and to places in them."""

from typing import Any

SWAPPING = (5, 6, 7, 8)
_FLIPS_ROWS = (3, 4, 7, 8)
_FLIPS_COLUMNS = (2, 3, 6, 7)
TURNING = range(2, 9)


def turned_samples(samples: Any, orientation: Any) -> Any:
    """Return stored (H, W, C) samples upright."""
    samples = samples.swapaxes(0, 1) if orientation in SWAPPING else samples
    return samples[:: -1 if orientation in _FLIPS_ROWS else 1, :: -1 if orientation in _FLIPS_COLUMNS else 1]


def turned_box(x: float, y: float, width: float, height: float, orientation: int) -> tuple[float, ...]:
    """Return a box's centre and size in the upright picture. All four are shares of the picture's sides."""
    if orientation in SWAPPING:
        x, y, width, height = y, x, height, width
    return (
        1 - x if orientation in _FLIPS_COLUMNS else x,
        1 - y if orientation in _FLIPS_ROWS else y,
        width,
        height,
    )


def opposite(orientation: int) -> int:
    """Return the orientation that undoes this one."""
    return {6: 8, 8: 6}.get(orientation, orientation)
