"""Which bytes a maker's note points to. Most notes are a TIFF directory after a short header."""

import struct
from typing import NamedTuple

# A value of each TIFF type takes this many bytes.
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 129: 1}
_LONGEST_HEADER = 20  # Nikon's directory starts at byte 18, and no other maker's later.
_NIKON_BASE = 10  # Nikon's offsets count from a TIFF header at this byte of the note.
_ENTRY = 12  # One entry of a directory takes this many bytes.
_UNKNOWN_SHARE = 0.1  # Some cameras leave a few entries empty.


class Extent(NamedTuple):
    """Where a note's values start and end, counted from the note's own start.

    Attributes:
        can_move: its offsets count from the note, and not from the start of the EXIF block.
    """

    start: int
    end: int
    can_move: bool


def extent_of(note: bytes, place: int) -> Extent | None:
    """Return the extent of the note at this place of its block, or None if it is no directory."""
    for start in range(0, _LONGEST_HEADER + 1, 2):
        for order in "<>":
            if (spans := _spans(note, start, order)) is None:
                continue
            if not spans:
                return Extent(0, len(note), True)
            # Nothing says where the offsets count from, but the values follow the directory.
            after = start + 2 + _ENTRY * struct.unpack_from(f"{order}H", note, start)[0]
            first, last = min(begin for begin, _ in spans), max(end for _, end in spans)
            base = min((-place, 0, _NIKON_BASE), key=lambda base: abs(first + base - after - 2))
            return Extent(min(0, first + base), max(len(note), last + base), base >= 0)
    return None


def _spans(note: bytes, start: int, order: str) -> list[tuple[int, int]] | None:
    """Return the offsets at which the directory's longer values start and end, or None if none is there."""
    count = int.from_bytes(note[start : start + 2], "little" if order == "<" else "big")
    table = note[start + 2 :][: _ENTRY * count]
    if not count or len(table) < _ENTRY * count:
        return None
    entries = list(struct.iter_unpack(f"{order}HHII", table))
    if sum(kind not in SIZES for _, kind, _, _ in entries) > _UNKNOWN_SHARE * count:
        return None
    values = ((offset, number * SIZES.get(kind, 0)) for _, kind, number, offset in entries)
    return [(offset, offset + size) for offset, size in values if size > 4]
