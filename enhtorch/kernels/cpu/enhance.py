"""The levels and the denoiser's shrinkage, each in one pass. Their gradients come from the formulas."""

import numpy as np
import torch
from torch import Tensor

from enhtorch.enhance.auto.adjustments import LEAST_RANGE, apply_levels
from enhtorch.kernels.cpu.jit import Array, aligned, array, for_each_image, kernel, register
from enhtorch.ops.denoise import LEAST_POWER, SHARED_POWER, add_detail

# The curve is tabulated at squares, since a gamma bends most near black. Its error is 3e-5 for gammas from
# 0.38 to 1.6 and gains up to 14, and 1e-3 for gammas from 0.1 to 4 and gains up to 100.
_STEPS = 2048
_ZERO = np.float32(0)
_ONE = np.float32(1)
_LEAST = np.float32(LEAST_POWER)


@kernel
def _look_up(values: Array, curve: Array, black: Array, out: Array) -> None:
    scale = _ONE / max(_ONE - black[0], np.float32(LEAST_RANGE))
    for i in range(len(values)):
        stretched = (values[i] - black[0]) * scale
        clipped = _ZERO if stretched < 0 else _ONE if stretched > 1 else stretched
        out[i] = np.sqrt(clipped) * np.float32(_STEPS)
    for i in range(len(values)):
        below = np.uint32(out[i] if out[i] < _STEPS - 1 else _STEPS - 1)  # NaN too gets a place in the table.
        out[i] = curve[below] + (out[i] - np.float32(below)) * (curve[below + np.uint32(1)] - curve[below])


def _levels(image: Tensor, black: Tensor, gamma: Tensor, gain: Tensor) -> Tensor:
    count, out = len(image), aligned(*image.shape)
    squares = torch.linspace(0, 1, _STEPS + 1, dtype=torch.float32, device="cpu").square()
    curves = apply_levels.__wrapped__(squares, torch.zeros_like(black), gamma, gain).flatten(1)  # type: ignore[attr-defined]
    tables = array(curves.expand(count, -1)), array(black.reshape(-1, 1).expand(count, 1))
    for_each_image(_look_up, (array(image).reshape(count, -1), *tables, out.reshape(count, -1)))
    return torch.from_numpy(out)


@kernel
def _add_detail(coarse: Array, detail: Array, power: Array, noise: Array, out: Array, shared: Array) -> None:
    for channel in range(3):
        a, b, c = shared[channel]
        base, fine, result, level = coarse[channel], detail[channel], out[channel], noise[channel]
        for i in range(len(fine)):
            mixed = a * power[0, i] + b * power[1, i] + c * power[2, i] + _LEAST
            result[i] = base[i] + fine[i] * (mixed * mixed / (mixed * mixed + level))


def _with_detail(coarse: Tensor, detail: Tensor, power: Tensor, noise: Tensor) -> Tensor:
    count, out = len(detail), aligned(*detail.shape)
    planes = (array(tensor).reshape(count, 3, -1) for tensor in (coarse, detail, power))
    batches = (*planes, array(noise.flatten(1).expand(count, 3)), out.reshape(count, 3, -1))
    for_each_image(_add_detail, batches, np.array(SHARED_POWER, np.float32))
    return torch.from_numpy(out)


def _fit(image: Tensor, *others: Tensor) -> bool:
    """Say whether all are float32, and hold a row for each image or one for all."""
    rows = (1, len(image))
    return all(
        tensor.dtype == torch.float32 and tensor.ndim and len(tensor) in rows for tensor in (image, *others)
    )


register(apply_levels, _levels, None, _fit)
register(add_detail, _with_detail, None, lambda *tensors: tensors[0].shape[1] == 3 and _fit(*tensors))
