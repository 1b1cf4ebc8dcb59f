"""How kernels are built and run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]

# Sums may be reordered, so that loops vectorise. NaN keeps its meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}
_WORTH_A_THREAD = 100_000


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Build `function` at its first call, and keep the machine code on disk where that is allowed."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # No writable folder for the cache.
        return numba.njit(**_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A small function that becomes part of the kernels that call it."""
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
