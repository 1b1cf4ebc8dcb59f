"""The seam between formulas and the kernels that speed them up.

A formula is a plain torch function, marked `@replaceable`. The package `enhtorch.kernels.NAME`
registers kernels for formulas, and is imported the first time that its backend is wanted.
"""

import contextlib
import contextvars
import functools
import importlib
import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Literal, cast, get_args

import torch
from torch import Tensor

from enhtorch.errors import InputError, first_line, warn_once
from enhtorch.ops.modes import Function, computed_once, is_transformed

Backend = Literal["auto", "torch", "cpu", "triton"]

_CACHE_PIXELS = 800_000
_chosen: contextvars.ContextVar[str | None] = contextvars.ContextVar("backend", default=None)
# By backend, and then by the formula's name. A kernel declines a call by returning NotImplemented.
KERNELS: dict[str, dict[str, Callable[..., Any]]] = {"cpu": {}, "triton": {}, "operators": {}}


@contextlib.contextmanager
def backend(name: Backend) -> Iterator[None]:
    """Choose the code that runs inside a `with` block. All backends give the same values, up to rounding.

    The environment variable `ENHTORCH_BACKEND` sets the default. A backward pass uses the backend of
    its forward pass. Tensors on a device that the backend does not serve get plain torch.

    Args:
        name: "torch" for plain torch, "cpu" for the Numba kernels, "triton" for the kernels for CUDA
            and ROCm, or "auto" for the kernels that suit each tensor's device.

    Examples:
        >>> with enhtorch.backend("torch"):
        ...     enhtorch.BIQME()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    token = _chosen.set(_checked(name, "the backend"))
    try:
        yield
    finally:
        _chosen.reset(token)


def general_path() -> AbstractContextManager[None]:
    """Do the same as `backend("torch")`."""
    return backend("torch")


def current_backend() -> Backend:
    name = _chosen.get() or _checked(os.environ.get("ENHTORCH_BACKEND") or "auto", "ENHTORCH_BACKEND")
    return cast(Backend, name)


def _checked(name: str, what: str) -> str:
    if name not in get_args(Backend):
        raise InputError(f"{what} must be one of {', '.join(get_args(Backend))}, not {name!r}")
    return name


def name_of(formula: Callable[..., Any]) -> str:
    """Return the key of a formula's kernels. A user's has its module in it, so it never meets one of ours."""
    is_ours = (formula.__module__ or "").startswith("enhtorch.")
    return formula.__name__ if is_ours else f"{formula.__module__}.{formula.__qualname__}"


def replaceable(formula: Function) -> Function:
    """Let a kernel stand in for this function. Its arguments are positional, and the first is a tensor."""
    name = name_of(formula)

    @functools.wraps(formula)
    def choose(*arguments: Any) -> Any:
        source = kernel_source(arguments[0].device)
        kernel = None if source is None else KERNELS[source].get(name)
        result = NotImplemented if kernel is None else kernel(*arguments)
        return formula(*arguments) if result is NotImplemented else result

    return cast(Function, choose)


def kernel_source(device: torch.device) -> str | None:
    """Return the package under `kernels` that serves this device now. None means plain torch."""
    if torch.compiler.is_compiling():
        return None if torch.compiler.is_exporting() else _source_when_compiling()
    if is_transformed():
        return None
    chosen = current_backend()
    if device.type == "cpu" and chosen in ("auto", "cpu"):
        return _load("cpu", chosen == "cpu")
    if device.type == "cuda" and chosen in ("auto", "triton"):
        return _load("triton", chosen == "triton")
    if device.type == "cpu" and chosen == "triton" and os.environ.get("TRITON_INTERPRET") == "1":
        return _load("triton")
    return None


@computed_once
def _source_when_compiling() -> str | None:
    return None if current_backend() == "torch" else _load("operators")


@functools.cache
def _load(name: str, is_expected: bool = True) -> str | None:
    """Import a backend's kernels, if its compiler is there. Windows has no Triton, for example."""
    try:
        importlib.import_module(f"enhtorch.kernels.{name}")
    except Exception as error:  # Compilers fail to load in many ways.
        missing = (error.name or "") if isinstance(error, ModuleNotFoundError) else None
        if missing is None or (is_expected and not missing.startswith("enhtorch.kernels")):
            warn_once(f"the {name} kernels cannot be loaded ({first_line(error)}); using plain torch", name)
        return None
    return name


def failed_kernels() -> list[str]:
    """Return the formulas whose kernel has given way to plain torch, on any device."""
    return [
        name
        for of_device in KERNELS.values()
        for name in of_device
        if getattr(of_device[name], "failed_on", None)
    ]


def kernel_faults(device: torch.device) -> list[str]:
    """Try every kernel of this device against its formula, and say what is wrong with any."""
    source = kernel_source(device)
    if source is None:
        return [f"no kernels could be loaded for {device}"]
    examples, faults = importlib.import_module("enhtorch.kernels.examples"), []
    for name, kernel in KERNELS[source].items():
        try:
            fault = name in examples.EXAMPLES and examples.disagreement(
                kernel, examples.awkward_images(device)
            )
        except Exception as error:  # Compilers fail in many ways.
            fault = first_line(error)
        faults += [f"the kernel for {name}: {fault}"] if fault else []
    return faults


def cache_sized(images: Tensor) -> tuple[Tensor, ...]:
    """Split a CPU batch into parts that stay in the processor's cache. Other devices take it whole."""
    if not images.is_cpu or is_transformed():
        return (images,)
    per_thread = max(1, _CACHE_PIXELS // (images.shape[-2] * images.shape[-1]))
    size = per_thread * torch.get_num_threads()
    return images.split(size) if len(images) > size else (images,)
