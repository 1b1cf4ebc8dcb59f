"""Histograms, and selection by histograms of one byte after another. Neither needs an atomic."""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from enhtorch.features.phase_congruency import largest, median
from enhtorch.kernels.base import is_float32
from enhtorch.kernels.triton.launch import (
    TritonKernel,
    blocks_in,
    empty,
    entry,
    launch,
    place,
    slot,
)
from enhtorch.ops.histogram import count_levels, level_gradients

_BLOCK = 4096  # Each program writes a whole histogram, so it should count many values.


@triton.jit
def _tally(bins: tl.tensor, chosen: tl.tensor, out: tl.tensor, BINS: tl.constexpr) -> None:
    """Count the chosen values. The others are counted in bin 0, and then subtracted from it."""
    levels = tl.arange(0, BINS)
    counts = tl.histogram(tl.where(chosen, bins, 0), BINS)
    tl.store(out + slot(BINS) + levels, counts - tl.where(levels == 0, tl.sum(1 - chosen.to(tl.int32)), 0))


@triton.jit
def _bins(
    size: int, values: tl.tensor, mask: tl.tensor, top: float, MASKED: tl.constexpr, BLOCK: tl.constexpr
) -> Any:
    image, at, inside = place(size, BLOCK)
    level = tl.load(values + image * size + at, inside, 0) + 0.5
    if MASKED:
        inside = tl.load(mask + image * size + at, inside, 0) != 0
    return tl.where(level > 0, tl.minimum(level, top), 0.0).to(tl.int32), inside


@entry
def _count(
    size: int,
    values: tl.tensor,
    mask: tl.tensor,
    out: tl.tensor,
    top: float,
    BINS: tl.constexpr,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    bins, chosen = _bins(size, values, mask, top, MASKED, BLOCK)
    _tally(bins, chosen, out, BINS)


@entry
def _look_up(
    size: int,
    values: tl.tensor,
    mask: tl.tensor,
    table: tl.tensor,
    out: tl.tensor,
    levels: int,
    MASKED: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    image, at, inside = place(size, BLOCK)
    bins, chosen = _bins(size, values, mask, levels - 1.0, MASKED, BLOCK)
    tl.store(out + image * size + at, tl.load(table + image * levels + bins, chosen, 0), inside)


def _bytes(values: Tensor, mask: Tensor | None) -> Tensor:
    return empty(values, 1, dtype=torch.uint8) if mask is None else mask.contiguous().view(torch.uint8)


def _count_levels(values: Tensor, mask: Tensor | None, levels: int) -> Tensor:
    (count, size), bins = values.shape, triton.next_power_of_2(levels)
    out = empty(values, count, blocks_in(size, _BLOCK), bins, dtype=torch.int32)
    launch(
        _count,
        count,
        size,
        values.contiguous(),
        _bytes(values, mask),
        out,
        levels - 1.0,
        block=_BLOCK,
        BINS=bins,
        MASKED=mask is not None,
    )
    return out.sum(1)[:, :levels].float()


def _count_gradients(gradient: Tensor, values: Tensor, mask: Tensor | None, levels: int) -> Tensor:
    out, table = empty(values, *values.shape), level_gradients(gradient).contiguous()
    launch(
        _look_up,
        *values.shape,
        values.contiguous(),
        _bytes(values, mask),
        table,
        out,
        levels,
        MASKED=mask is not None,
    )
    return out


@triton.jit
def _keys(size: int, values: tl.tensor, at: tl.tensor, inside: tl.tensor, width: int) -> Any:
    """Return sort keys. The high half is the float's bits, and the low half breaks ties by column."""
    bits = tl.load(values + at, inside, 0).to(tl.int32, bitcast=True) & 0x7FFFFFFF
    return (bits.to(tl.int64) << 32) + (size - 1 - at % width * (size // width) - at // width)


@entry
def _count_byte(
    size: int,
    values: tl.tensor,
    state: tl.tensor,
    out: tl.tensor,
    width: int,
    shift: int,
    RANKS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Count the next byte of the keys that share the known prefix of the wanted key."""
    search, at, inside = place(size, BLOCK)
    rest = (
        _keys(size, values + search // RANKS * size, at, inside, width) ^ tl.load(state + 2 * search)
    ) >> shift
    _tally((rest & 255).to(tl.int32), inside & (rest < 256), out, 256)


@entry
def _choose_byte(
    size: int, counts: tl.tensor, state: tl.tensor, blocks: int, shift: int, BLOCK: tl.constexpr
) -> None:
    """Choose the next byte. `state` has each search's prefix, and its rank among keys with that prefix."""
    search, byte, rows = tl.program_id(0).to(tl.int64), tl.arange(0, 256), tl.arange(0, 16)[:, None]
    total, first = tl.zeros((256,), tl.int32), 0
    while first < blocks:
        total += tl.sum(
            tl.load(
                counts + (search * blocks + first + rows) * 256 + byte[None, :], first + rows < blocks, 0
            ),
            0,
        )
        first += 16
    key, rank = tl.load(state + 2 * search), tl.load(state + 2 * search + 1)
    is_below = tl.cumsum(total, 0) <= rank
    key, rank = key + (tl.sum(is_below.to(tl.int64)) << shift), rank - tl.sum(tl.where(is_below, total, 0))
    tl.debug_barrier()  # Every thread has read the state before one writes it.
    tl.store(state + 2 * search, key)
    tl.store(state + 2 * search + 1, rank)


@entry
def _from_key(
    size: int, values: tl.tensor, state: tl.tensor, out: tl.tensor, width: int, BLOCK: tl.constexpr
) -> None:
    image, at, inside = place(size, BLOCK)
    is_chosen = _keys(size, values + image * size, at, inside, width) >= tl.load(state + 2 * image)
    tl.store(out + image * size + at, is_chosen.to(tl.uint8), inside)


def _select(rows: Tensor, ranks: tuple[int, ...], width: int, breaks_ties: bool) -> Tensor:
    """Return the final state of the search for each row and rank from the bottom: (rows, ranks, 2)."""
    count, size = len(rows) * len(ranks), rows.shape[1]
    state = rows.new_zeros(len(rows), len(ranks), 2, dtype=torch.int64)
    for i, rank in enumerate(ranks):
        state[:, i, 1].fill_(rank)
    counts = empty(rows, count, blocks_in(size, _BLOCK), 256, dtype=torch.int32)
    ties = [shift for shift in (24, 16, 8, 0) if breaks_ties and (size - 1) >> shift]
    for shift in (56, 48, 40, 32, *ties):
        launch(_count_byte, count, size, rows, state, counts, width, shift, block=_BLOCK, RANKS=len(ranks))
        launch(_choose_byte, count, 1, counts, state, blocks_in(size, _BLOCK), shift)
    return state


def _median(values: Tensor) -> Tensor:
    size = values.shape[-1]
    state = _select(values.reshape(-1, size).contiguous(), tuple({(size - 1) // 2, size // 2}), size, False)
    return (state[..., 0] >> 32).int().view(torch.float32).mean(1).view(values.shape[:-1])


def _largest(values: Tensor, count: int) -> Tensor:
    rows, out = values.contiguous().flatten(1), empty(values, *values.shape, dtype=torch.uint8)
    state = _select(rows, (rows.shape[1] - count,), values.shape[2], True)
    launch(_from_key, *rows.shape, rows, state, out, values.shape[2])
    return out.view(torch.bool)


TritonKernel(count_levels, _count_levels, _count_gradients, is_float32).register()
TritonKernel(median, _median, None, is_float32).register()
TritonKernel(largest, _largest, None, is_float32).register()
