"""Colour statistics and the dark channel, in one pass."""

from typing import Any

import numpy as np

from enhtorch.features.colourfulness import colour_statistics
from enhtorch.kernels.cpu.jit import Array, inlined, kernel, register_measure
from enhtorch.kernels.cpu.pixels import channels

_HALF = np.float32(0.5)
_ONE = np.float32(1)
_RUN = 2048  # Runs of this many pixels keep the sums of squares within 32 bits.


@kernel
def _statistics(rgb: Array, out: Array) -> None:
    count, planes = rgb[0].size, channels(rgb)
    saturation = sum_yb = sum_rg = squares = darkness = 0.0
    for start in range(0, count, _RUN):
        reds, greens, blues = planes[0][start : start + _RUN], planes[1][start:], planes[2][start:]
        run_saturation = run_darkness = np.float32(0)
        run_yb = run_rg = run_squares = np.int32(0)
        for i in range(len(reds)):
            red, green, blue = np.int32(reds[i]), np.int32(greens[i]), np.int32(blues[i])
            high, low = np.float32(max(red, green, blue)), np.float32(min(red, green, blue))
            run_saturation += (high - low) / max(high, np.float32(1))
            run_darkness += low
            twice_yb, rg = np.int32(red + green - 2 * blue), np.int32(red - green)
            run_yb, run_rg = np.int32(run_yb + twice_yb), np.int32(run_rg + rg)
            run_squares = np.int32(run_squares + twice_yb * twice_yb + 4 * rg * rg)
        saturation += np.float64(run_saturation)
        darkness += np.float64(run_darkness)
        sum_yb += run_yb / 2
        sum_rg += run_rg
        squares += run_squares / 4
    squared_mean = (sum_yb**2 + sum_rg**2) / count**2
    out[0], out[1], out[2] = saturation / count, (squares - count * squared_mean) / (count - 1), squared_mean
    out[3] = darkness / count


@kernel
def _statistics_gradients(rgb: Array, gradient: Array, out: Array) -> None:
    count = rgb[0].size
    reds, greens, blues = channels(rgb)
    red_sum, green_sum, blue_sum = _total(reds), _total(greens), _total(blues)
    mean_yb, mean_rg = ((red_sum + green_sum) / 2 - blue_sum) / count, (red_sum - green_sum) / count
    per_saturation, per_deviation = np.float32(gradient[0] / count), np.float32(2 * gradient[1] / (count - 1))
    common = 2 * gradient[2] / count - per_deviation
    common_yb, common_rg = np.float32(common * mean_yb), np.float32(common * mean_rg)
    (to_red, to_green, to_blue), per_darkness = channels(out), np.float32(gradient[3] / count)
    for i in range(count):
        red, green, blue = np.float32(reds[i]), np.float32(greens[i]), np.float32(blues[i])
        high, low = max(red, green, blue), min(red, green, blue)
        inverse = _ONE / max(high, _ONE)
        per_low = -per_saturation * inverse
        per_high = -per_low * (_ONE - (high - low) * inverse)
        per_low += per_darkness
        highs, lows = _shares(red, green, blue, high), _shares(red, green, blue, low)
        yb = per_deviation * ((red + green) * _HALF - blue) + common_yb
        rg = per_deviation * (red - green) + common_rg
        to_red[i] = per_high * highs[0] + per_low * lows[0] + _HALF * yb + rg
        to_green[i] = per_high * highs[1] + per_low * lows[1] + _HALF * yb - rg
        to_blue[i] = per_high * highs[2] + per_low * lows[2] - yb


@inlined
def _total(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += np.float64(values[i])
    return total


@inlined
def _shares(red: float, green: float, blue: float, extreme: float) -> tuple[Any, Any, Any]:
    """Return the gradient of a maximum or minimum. Channels that tie share it, so grey stays grey."""
    a, b, c = np.float32(red == extreme), np.float32(green == extreme), np.float32(blue == extreme)
    each = _ONE / (a + b + c)
    return a * each, b * each, c * each


register_measure(colour_statistics, (4,), _statistics, _statistics_gradients)
