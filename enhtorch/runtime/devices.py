"""Choosing a device, and how much to give it at once."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import torch

from enhtorch.errors import InputError, first_line

_CPU_PIXELS = 1_600_000  # A larger batch is no faster on a CPU.
_MOST_PIXELS = 16_000_000  # A GPU's batch is no larger than this, whatever its memory.
_LEAST_PIXELS = 250_000  # A GPU's batch is no smaller than this.
_BYTES_A_PIXEL = 500  # This is about twice what plain torch needs at its peak.
_FFT_PLANS = 128  # cuFFT may keep this many plans. Each shape of batch needs two, which hold GPU memory.


def pick_device(name: str | torch.device | None = None) -> torch.device:
    """Return the named device, or else this process's GPU if that works, or else the CPU."""
    if name is not None:
        return _tried(name)
    try:
        return _tried(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
    except InputError as error:
        warnings.warn(f"{error}. Going on with the CPU", stacklevel=2)
        return torch.device("cpu")


def _tried(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        if device.type == "cuda" and device.index is None and torch.cuda.is_available():
            rank = os.environ.get("LOCAL_RANK")
            index = torch.cuda.current_device() if rank is None else int(rank) % torch.cuda.device_count()
            device = torch.device("cuda", index)
        if device.type == "cuda" and "LOCAL_RANK" in os.environ:
            torch.cuda.set_device(device)
        torch.ones(1, device=device).add(1).item()  # A GPU can be too old for this torch's kernels.
    except (RuntimeError, AssertionError, ImportError, AttributeError) as error:
        raise InputError(
            f"the device {name} cannot be used: {first_line(error)}; --device cpu needs no GPU"
        ) from error
    return device


def half_precision(device: torch.device) -> torch.dtype:
    """Return the faster 16-bit type: bfloat16 on a CPU that has instructions for it, and else float16."""
    capabilities: dict[str, object] = getattr(torch.cpu, "get_capabilities", dict)()  # Old torch lacks it.
    has_bfloat16 = any(present for name, present in capabilities.items() if "bf16" in name)
    return torch.bfloat16 if device.type == "cpu" and has_bfloat16 else torch.float16


@contextlib.contextmanager
def few_fft_plans(device: torch.device) -> Iterator[None]:
    """Keep cuFFT's cache small while images of many sizes are measured, and then restore its limit."""
    if device.type != "cuda":
        yield
        return
    plans = torch.backends.cuda.cufft_plan_cache[device]
    before, plans.max_size = plans.max_size, min(plans.max_size, _FFT_PLANS)
    try:
        yield
    finally:
        plans.max_size = before


def release_memory() -> None:
    """Free torch's cached memory and cuFFT's plans, since each may hold what the other lacks."""
    if torch.cuda.is_initialized():
        for index in range(torch.cuda.device_count()):
            if torch.cuda.memory_reserved(index):
                torch.backends.cuda.cufft_plan_cache[index].clear()
        torch.cuda.empty_cache()


def default_batch_pixels(device: torch.device) -> int:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
    elif device.type == "mps":
        free = torch.mps.recommended_max_memory() // 2 - torch.mps.current_allocated_memory()
    else:
        return _CPU_PIXELS
    return max(_LEAST_PIXELS, min(_MOST_PIXELS, free // _BYTES_A_PIXEL))
