"""How Triton kernels are launched, and how each is checked before a device uses it."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from enhtorch.kernels.base import Kernel, KernelError, as_kernel_error
from enhtorch.kernels.examples import awkward_images, disagreement
from enhtorch.ops.modes import is_capturing

BLOCK = 1024
_WARPS = 8
_CHECK_SIZE = 61, 71  # This has more pixels than the largest block, so the joining of blocks is checked too.


class TritonKernel(Kernel):
    """A kernel that is compared with its formula at its first use on each device."""

    def __init__(self, formula: Callable[..., Any], *parts: Any) -> None:
        super().__init__("triton", formula, *parts)
        self.checked_on: set[torch.device] = set()

    def is_trusted(self, device: torch.device) -> bool:
        if device not in self.checked_on and not is_capturing():  # The check reads values back.
            with torch.inference_mode(False):
                if difference := as_kernel_error(disagreement, self, awkward_images(device, *_CHECK_SIZE)):
                    raise KernelError(difference)
            self.checked_on.add(device)
        return device in self.checked_on


def entry(function: Callable[..., None]) -> Any:
    """Apply `triton.jit` to a kernel that is launched. One binary serves every size.

    Triton would build another for each pattern of "is 1" and "is a multiple of 16" among the integers.
    """
    integers = [name for name, kind in function.__annotations__.items() if kind is int]
    return triton.jit(do_not_specialize=integers)(function)


def blocks_in(size: int, block: int = BLOCK) -> int:
    return -(-size // block)


def launch(
    kernel: Any, planes: int, size: int, *arguments: Any, block: int = BLOCK, **constants: Any
) -> None:
    """Start one program for each block of each plane. The kernel's first argument is the planes' `size`."""
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(planes * blocks_in(size, block),)](
            size, *arguments, BLOCK=block, num_warps=_WARPS, **constants
        )


def empty(like: Tensor, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
    return like.new_empty(shape, dtype=dtype)


@triton.jit
def place(size: int, BLOCK: tl.constexpr) -> Any:
    """Return this program's plane, in 64 bits; its positions there; and which of them exist."""
    blocks = (size + BLOCK - 1) // BLOCK
    at = tl.program_id(0) % blocks * BLOCK + tl.arange(0, BLOCK)
    return (tl.program_id(0) // blocks).to(tl.int64), at, at < size


@triton.jit
def slot(count: tl.constexpr) -> Any:
    """Return where this program's `count` partial results start."""
    return tl.program_id(0).to(tl.int64) * count


@triton.jit
def load_three(planes: tl.tensor, image: tl.tensor, size: int, at: tl.tensor, inside: tl.tensor) -> Any:
    first = planes + 3 * image * size + at
    return (
        tl.load(first, inside, 0).to(tl.float32),
        tl.load(first + size, inside, 0).to(tl.float32),
        tl.load(first + size + size, inside, 0).to(tl.float32),
    )


@triton.jit
def store_three(
    planes: tl.tensor,
    image: tl.tensor,
    size: int,
    at: tl.tensor,
    inside: tl.tensor,
    a: tl.tensor,
    b: tl.tensor,
    c: tl.tensor,
) -> None:
    first = planes + 3 * image * size + at
    tl.store(first, a, inside)
    tl.store(first + size, b, inside)
    tl.store(first + size + size, c, inside)


@triton.jit
def clipped(values: tl.tensor, top: float) -> Any:
    """Clip the values to 0..top. NaN stays NaN."""
    return tl.where(values < 0, 0.0, tl.where(values > top, top, values))


@triton.jit
def if_shown(values: tl.tensor, gradients: tl.tensor) -> Any:
    """Return the gradient, or 0 for a value that was clipped to [0, 1]."""
    return tl.where((values >= 0) & (values <= 1), gradients, 0.0)
