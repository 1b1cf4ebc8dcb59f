"""Colour statistics in one pass."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.ops.cpu.jit import Array, array, for_each_image, kernel

_RUN = 2048  # Short enough that sums of squares stay within 32 bits.


@kernel
def _statistics(rgb: Array, out: Array) -> None:
    count = rgb.shape[1]
    saturation = sum_yb = sum_rg = squares = 0.0
    for start in range(0, count, _RUN):
        reds, greens, blues = rgb[0, start : start + _RUN], rgb[1, start:], rgb[2, start:]
        run_saturation = np.float32(0)
        run_yb = run_rg = run_squares = np.int32(0)
        for i in range(len(reds)):
            red, green, blue = np.int32(reds[i]), np.int32(greens[i]), np.int32(blues[i])
            high, low = np.float32(max(red, green, blue)), np.float32(min(red, green, blue))
            run_saturation += (high - low) / max(high, np.float32(1))
            twice_yb, rg = np.int32(red + green - 2 * blue), np.int32(red - green)
            run_yb, run_rg = np.int32(run_yb + twice_yb), np.int32(run_rg + rg)
            run_squares = np.int32(run_squares + twice_yb * twice_yb + 4 * rg * rg)
        saturation += run_saturation
        sum_yb += run_yb / 2
        sum_rg += run_rg
        squares += run_squares / 4
    squared_mean = (sum_yb**2 + sum_rg**2) / count**2
    out[0], out[1], out[2] = saturation / count, (squares - count * squared_mean) / (count - 1), squared_mean


def colour_statistics(rgb: Tensor) -> Tensor:
    out = np.empty((len(rgb), 3), np.float32)
    for_each_image(_statistics, (array(rgb.flatten(2)), out))
    return torch.from_numpy(out)
