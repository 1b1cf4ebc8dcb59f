"""Operators that torch.compile keeps as single nodes of its graph. Inside them, the kernels run.

The compiler makes no code for complex numbers. Its CPU code for a filter is ten times slower than
the kernel, and takes minutes to build.
"""

from typing import Any

import torch
from torch import Tensor

from enhtorch.features.phase_congruency import salient
from enhtorch.features.sets import feature_set
from enhtorch.ops.backend import KERNELS
from enhtorch.ops.constants import uncached
from enhtorch.ops.filters import Filter, filter_along
from enhtorch.ops.modes import needs_gradient

# The operator builds its constants from host memory, which a CUDA graph cannot record. From torch 2.8, this
# tag keeps it out of the compiler's graphs.
_OUT_OF_GRAPHS = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
torch.library.define("enhtorch::salient", "(Tensor grey) -> Tensor", tags=_OUT_OF_GRAPHS)
torch.library.define("enhtorch::feature_set", "(Tensor image, str name, str wavelet) -> Tensor")
torch.library.define(
    "enhtorch::filter_along",
    "(Tensor values, int dim, float[] taps, int before, int after, int stride, str border,"
    " SymInt length, bool transposed) -> Tensor",
)


@torch.library.impl("enhtorch::salient", "default")
def _salient(grey: Tensor) -> Tensor:
    if grey.is_cpu or _OUT_OF_GRAPHS:
        return salient(grey)
    with uncached():  # The compiler's CUDA graphs own all memory that is allocated here.
        return salient(grey)


@torch.library.register_fake("enhtorch::salient")
def _empty_mask(grey: Tensor) -> Tensor:
    return grey.new_empty(grey.shape, dtype=torch.bool)


@torch.library.impl("enhtorch::feature_set", "cpu")
def _features(image: Tensor, name: str, wavelet: Any) -> Tensor:
    return feature_set(name, wavelet, validate=False)(image)


@torch.library.register_fake("enhtorch::feature_set")
def _empty_features(image: Tensor, name: str, wavelet: Any) -> Tensor:
    return image.new_empty(image.shape[0], len(feature_set(name, wavelet).names), dtype=torch.float32)


@torch.library.impl("enhtorch::filter_along", "cpu")
def _filtered(values: Tensor, dim: Any, taps: list[float], *settings: Any) -> Tensor:
    *spec, _, transposed = settings
    kernel = Filter(tuple(taps), *spec)
    if not transposed:
        return filter_along(values.detach(), dim, kernel).contiguous()
    signal = _empty_filtered(values, dim, taps, *settings)
    if (fast := KERNELS["cpu"].get("filter_along")) and not fast.failed_on:  # type: ignore[attr-defined]
        return fast.backward(values, signal, dim, kernel)  # type: ignore[attr-defined]
    return torch.func.vjp(lambda x: filter_along(x, dim, kernel), signal.zero_())[1](values)[0].contiguous()


@torch.library.register_fake("enhtorch::filter_along")
def _empty_filtered(values: Tensor, dim: int, taps: list[float], *settings: Any) -> Tensor:
    *spec, length, transposed = settings
    shape = list(values.shape)
    shape[dim] = length if transposed else Filter(tuple(taps), *spec).output_length(length)
    return values.new_empty(shape)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.opposite = *inputs[1:-1], not inputs[-1]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    return torch.ops.enhtorch.filter_along(gradient, *ctx.opposite), *[None] * len(ctx.opposite)


torch.library.register_autograd("enhtorch::filter_along", _backward, setup_context=_remember)


def _filter_on_cpu(values: Tensor, dim: int, kernel: Filter) -> Any:
    if not values.is_cpu or values.dtype != torch.float32:
        return NotImplemented
    return torch.ops.enhtorch.filter_along(values, dim, *kernel, values.shape[dim], False)


def _set_on_cpu(image: Tensor, features: Any) -> Any:
    if not image.is_cpu or needs_gradient(image):
        return NotImplemented
    return torch.ops.enhtorch.feature_set(image.detach(), *features.recipe)


KERNELS["operators"] |= {
    "salient": torch.ops.enhtorch.salient,
    "filter_along": _filter_on_cpu,
    "measure_set": _set_on_cpu,
}
