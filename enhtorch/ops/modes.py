"""Which of torch's modes a call runs in."""

import contextlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])
_WAIT_ON_MEMORY = {"cpu"}
_OUT_OF_MEMORY = ("can't allocate memory", "out of memory", "not enough memory", "_ALLOC_FAILED")


def waits_on_launches(tensor: Tensor) -> bool:
    """Say whether fewer operations are faster than less work. A CPU waits on its memory instead."""
    return tensor.device.type not in _WAIT_ON_MEMORY


def computed_once(function: Function) -> Function:
    """Have torch.compile run this while it traces, and keep the result.

    torch.compiler.assume_constant_result does the same, but takes seconds to import the compiler.
    """
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def is_transformed() -> bool:
    """Say whether tensors may stand for others: under torch.func, a tracer or the compiler."""
    return torch.compiler.is_compiling() or _has_stand_ins()


def _has_stand_ins() -> bool:
    return (
        torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE) is not None
        or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY) is not None
    )


def can_keep_new_tensors() -> bool:
    """Say whether a tensor that is made now holds real values. It does in a `computed_once` function too."""
    return not (_has_stand_ins() or is_capturing())


def flattened(function: Callable[[Tensor], Tensor], like: Tensor) -> Callable[[Tensor], Tensor]:
    """Trace a function into plain operations, since torch.export cannot follow a backward pass."""
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.utils._python_dispatch import _disable_current_modes

    shape, dtype, device = [int(length) for length in like.shape], like.dtype, like.device
    with torch._C.DisableTorchFunction(), _disable_current_modes():
        return make_fx(function)(torch.zeros(shape, dtype=dtype, device=device))


def needs_gradient(tensor: Tensor) -> bool:
    if not tensor.is_floating_point() or not torch.is_grad_enabled():
        return False
    # Under vmap, a tensor does not show that it is being differentiated.
    return tensor.requires_grad or (
        not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()
    )


def has_values(tensor: Tensor) -> bool:
    """Say whether Python can read this tensor's numbers."""
    return not (is_transformed() or tensor.is_meta or is_capturing())


def is_capturing() -> bool:
    """Say whether a CUDA graph is being recorded."""
    return torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether an error is a lack of memory. The CPU, MPS and cuFFT raise a plain RuntimeError."""
    if isinstance(error, torch.OutOfMemoryError | MemoryError):
        return True
    # cuFFT reports most failed allocations as an internal error.
    signs = (*_OUT_OF_MEMORY, "CUFFT_INTERNAL_ERROR")
    return isinstance(error, RuntimeError) and any(sign in str(error) for sign in signs)
