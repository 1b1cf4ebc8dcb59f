"""The inverse Fourier transform of one line in each lane, in place.

A library transform must be called from Python and returns a new array, so between two of them the
data leaves the cache. This one runs inside other kernels. Lines are (length, 2, LANES) arrays: for each
sample, the real parts of all lines and then their imaginary parts.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from enhtorch.kernels.cpu.jit import Array, inlined, kernel
from enhtorch.kernels.cpu.simd.lanes import LANES, Lanes, load, store, zeros

SAMPLE = 2 * LANES
Complex = tuple[Lanes, Lanes]
Pair = tuple[Complex, Complex]


class Plan(NamedTuple):
    """The steps of a transform. It leaves its result unsorted, so position i holds sample `order[i]`."""

    radices: Array
    roots: Array
    order: Array


@functools.lru_cache(64)
def plan(length: int) -> Plan:
    radices, rest = [], length
    for factor in (4, 2, *range(3, math.isqrt(length) + 1, 2)):
        while rest % factor == 0:
            radices.append(factor)
            rest //= factor
    radices += [rest] * (rest > 1)
    order = np.arange(length).reshape(radices[::-1]).T.flatten()
    roots = np.exp(2j * np.pi * np.arange(length) / length).astype(np.complex64)
    return Plan(np.array(radices), roots, order)


@inlined
def sample(lines: Array, i: int) -> Complex:
    return load(lines, SAMPLE * i), load(lines, SAMPLE * i + LANES)


@inlined
def set_sample(lines: Array, i: int, z: Complex) -> None:
    store(lines, SAMPLE * i, z[0])
    store(lines, SAMPLE * i + LANES, z[1])


@inlined
def _times(z: Complex, root: complex) -> Complex:
    return z[0] * root.real - z[1] * root.imag, z[0] * root.imag + z[1] * root.real


@inlined
def _butterfly(a: Complex, b: Complex) -> Pair:
    """Return a + b and a - b."""
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


@inlined
def _turned_butterfly(a: Complex, b: Complex) -> Pair:
    """Return a + ib and a - ib."""
    return (a[0] - b[1], a[1] + b[0]), (a[0] + b[1], a[1] - b[0])


@inlined
def _root(roots: Array, i: int) -> complex:
    return roots[np.uint64(i)]  # Unsigned, so that Numba does not test for a negative index.


@inlined
def _of_three(lines: Array, i: int, gap: int, sine: float) -> tuple[Complex, ...]:
    first, (plus, minus) = sample(lines, i), _butterfly(sample(lines, i + gap), sample(lines, i + 2 * gap))
    cosines = first[0] - 0.5 * plus[0], first[1] - 0.5 * plus[1]
    second, third = _turned_butterfly(cosines, (sine * minus[0], sine * minus[1]))
    return _butterfly(first, plus)[0], second, third


@inlined
def _of_four(lines: Array, i: int, gap: int) -> tuple[Complex, ...]:
    a, b = _butterfly(sample(lines, i), sample(lines, i + 2 * gap))
    c, d = _butterfly(sample(lines, i + gap), sample(lines, i + 3 * gap))
    (first, third), (second, fourth) = _butterfly(a, c), _turned_butterfly(b, d)
    return first, second, third, fourth


@inlined
def _add_pair(sums: Pair, pair: Pair, root: complex) -> Pair:
    (cosines, sines), (plus, minus) = sums, pair
    cosines = cosines[0] + plus[0] * root.real, cosines[1] + plus[1] * root.real
    return cosines, (sines[0] + minus[0] * root.imag, sines[1] + minus[1] * root.imag)


@inlined
def _of_five(
    lines: Array, i: int, gap: int, once: complex, twice: complex, back: complex
) -> tuple[Complex, ...]:
    start = sample(lines, i), (zeros(), zeros())
    outer = _butterfly(sample(lines, i + gap), sample(lines, i + 4 * gap))
    inner = _butterfly(sample(lines, i + 2 * gap), sample(lines, i + 3 * gap))
    near = _add_pair(_add_pair(start, outer, once), inner, twice)
    far = _add_pair(_add_pair(start, outer, twice), inner, back)
    (second, fifth), (third, fourth) = _turned_butterfly(near[0], near[1]), _turned_butterfly(far[0], far[1])
    return _butterfly(_butterfly(start[0], outer[0])[0], inner[0])[0], second, third, fourth, fifth


@inlined
def _set_samples(
    lines: Array, i: int, gap: int, values: tuple[Complex, ...], roots: Array, step: int
) -> None:
    """Value k is turned by root k · step. That is 1 for a step of 0, and so in all of the last split."""
    set_sample(lines, i, values[0])
    if step:
        for k in range(1, len(values)):
            set_sample(lines, i + k * gap, _times(values[k], _root(roots, k * step)))
    else:
        for k in range(1, len(values)):
            set_sample(lines, i + k * gap, values[k])


@kernel
def _split_in_two(lines: Array, roots: Array, gap: int, parts: int) -> None:
    for part in range(parts):
        for j in range(gap):
            i = 2 * gap * part + j
            _set_samples(
                lines, i, gap, _butterfly(sample(lines, i), sample(lines, i + gap)), roots, j * parts
            )


@kernel
def _split_in_three(lines: Array, roots: Array, gap: int, parts: int) -> None:
    sine = roots[gap * parts].imag
    for part in range(parts):
        for j in range(gap):
            i = 3 * gap * part + j
            _set_samples(lines, i, gap, _of_three(lines, i, gap, sine), roots, j * parts)


@kernel
def _split_in_four(lines: Array, roots: Array, gap: int, parts: int) -> None:
    for part in range(parts):
        for j in range(gap):
            i = 4 * gap * part + j
            _set_samples(lines, i, gap, _of_four(lines, i, gap), roots, j * parts)


@kernel
def _split_in_five(lines: Array, roots: Array, gap: int, parts: int) -> None:
    once, twice, back = roots[gap * parts], roots[2 * gap * parts], roots[4 * gap * parts]
    for part in range(parts):
        for j in range(gap):
            i = 5 * gap * part + j
            _set_samples(lines, i, gap, _of_five(lines, i, gap, once, twice, back), roots, j * parts)


@kernel
def _split_in_odd(lines: Array, roots: Array, gap: int, parts: int, radix: int) -> None:
    """Split by an odd radix. Inputs k and -k share a cosine, as do the outputs, which quarters the cost."""
    pairs, circle = np.empty(radix * SAMPLE, np.float32), roots[:: gap * parts].copy()
    for part in range(parts):
        for j in range(gap):
            i = radix * gap * part + j
            first = total = sample(lines, i)
            for k in range(1, radix // 2 + 1):
                plus, minus = _butterfly(sample(lines, i + k * gap), sample(lines, i + (radix - k) * gap))
                set_sample(pairs, 2 * k - 1, plus)
                set_sample(pairs, 2 * k, minus)
                total = _butterfly(total, plus)[0]
            set_sample(lines, i, total)
            # Two outputs at once, so that no sum waits for itself. An odd one out is made twice.
            for q in range(1, radix // 2 + 1, 2):
                r, angle_q, angle_r = min(q + 1, radix // 2), 0, 0
                sums_q = sums_r = first, (zeros(), zeros())
                for k in range(1, radix // 2 + 1):
                    angle_q += q if angle_q + q < radix else q - radix
                    angle_r += r if angle_r + r < radix else r - radix
                    pair = sample(pairs, 2 * k - 1), sample(pairs, 2 * k)
                    sums_q = _add_pair(sums_q, pair, _root(circle, angle_q))
                    sums_r = _add_pair(sums_r, pair, _root(circle, angle_r))
                for k, (cosines, sines) in ((q, sums_q), (r, sums_r)):
                    ahead, behind = _turned_butterfly(cosines, sines)
                    set_sample(lines, i + k * gap, _times(ahead, _root(roots, k * j * parts)))
                    set_sample(
                        lines, i + (radix - k) * gap, _times(behind, _root(roots, (radix - k) * j * parts))
                    )


@kernel
def inverse_transform(lines: Array, steps: Plan) -> None:
    """Transform by Cooley and Tukey's decimation in frequency, without dividing by the length."""
    gap, parts = len(steps.roots), 1
    for radix in steps.radices:
        gap //= radix
        if radix == 4:
            _split_in_four(lines, steps.roots, gap, parts)
        elif radix == 3:
            _split_in_three(lines, steps.roots, gap, parts)
        elif radix == 2:
            _split_in_two(lines, steps.roots, gap, parts)
        elif radix == 5:
            _split_in_five(lines, steps.roots, gap, parts)
        else:
            _split_in_odd(lines, steps.roots, gap, parts, radix)
        parts *= radix
