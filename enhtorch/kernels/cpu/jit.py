"""How kernels are built and run."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from enhtorch.kernels.base import Kernel
from enhtorch.kernels.cpu.disk_cache import keep_on_disk

Array = np.ndarray[Any, Any]

# Sums may be reordered, so that loops vectorise. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_WORTH_A_THREAD = 100_000
_scratch = threading.local()
_MOST_SCRATCH = 2**21


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Build `function` at its first call, and keep the machine code on disk where that is possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    keep_on_disk(dispatcher)
    return dispatcher


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a small function that becomes part of the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def array(tensor: Tensor) -> Array:
    return tensor.detach().contiguous().numpy()


def for_each_image(function: Callable[..., Any], batches: tuple[Array, ...], *shared: Any) -> None:
    """Call `function` on each image's slice of `batches`, on as many threads as torch may use."""
    count = len(batches[0])
    threads = min(torch.get_num_threads(), count, batches[0].size // _WORTH_A_THREAD)

    def run(first: int, step: int) -> None:
        for i in range(first, count, step):
            function(*(batch[i] for batch in batches), *shared)

    if threads <= 1:
        run(0, 1)
        return
    # A pool that outlived the call would hang in a forked data loader. Its threads each get one
    # torch thread; that also becomes torch's default for new threads, which is why it is set back.
    allowed = torch.get_num_threads()
    try:
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            list(pool.map(run, range(threads), [threads] * threads))
    finally:
        torch.set_num_threads(allowed)


def register(formula: Callable[..., Any], run: Callable[..., Any], *others: Any) -> None:
    Kernel("cpu", formula, run, *others).register()


def register_measure(
    formula: Callable[..., Any],
    shape: tuple[int, ...],
    measure: Callable[..., None],
    gradients: Callable[..., None] | None = None,
    *,
    slopes: Callable[..., None] | None = None,
) -> None:
    """Register a kernel for a formula that reduces each image to values of this `shape`.

    For each image, `measure(*inputs, out)` gives the values, and `gradients(*inputs, gradient, out)`
    carries their gradient back to the first input. `slopes` is the released name of `gradients`.
    """
    backward: Any = gradients or slopes

    def run(*inputs: Tensor) -> Tensor:
        values = np.empty((len(inputs[0]), *shape), np.float32)
        for_each_image(measure, (*map(array, inputs), values.reshape(len(values), -1)))
        return torch.from_numpy(values)

    def carry_back(gradient: Tensor, *inputs: Tensor) -> Tensor:
        out = aligned(*inputs[0].shape)
        for_each_image(backward, (*map(array, (*inputs, gradient.reshape(len(out), -1))), out))
        return torch.from_numpy(out)

    register(formula, run, carry_back, lambda first, *others: first.dtype in (torch.float32, torch.uint8))


def aligned(*shape: int) -> Array:
    """Return an empty float32 array that starts on a cache line, which NumPy's own do not."""
    return torch.empty(shape, dtype=torch.float32, device="cpu").numpy()


def scratch(name: str, *shape: int) -> Array:
    """Do as `aligned`, but give this thread the same memory for this name again: fresh pages are slow."""
    kept, size = vars(_scratch), math.prod(shape)
    if size > _MOST_SCRATCH:
        return aligned(*shape)
    if name not in kept or kept[name].size < size:
        kept[name] = aligned(size)
    return kept[name][:size].reshape(shape)
