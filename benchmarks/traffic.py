"""What a GPU would do, counted on the meta device: launches, bytes a pixel and peak memory. Nothing is timed.

    python benchmarks/traffic.py

Each launch is taken to read its inputs and write its outputs once. A sort counts 8 times, and an FFT twice.
"""

import contextlib
import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import torch
from common import print_table
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import enhtorch


def tensors_in(*things: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(things) if isinstance(leaf, Tensor)]


def distinct_bytes(tensor: Tensor) -> int:
    """An expanded axis is read once."""
    count = math.prod(length for length, step in zip(tensor.shape, tensor.stride()) if step)
    return min(count * tensor.element_size(), tensor.untyped_storage().nbytes())


class Meter(TorchDispatchMode):
    launches = moved = held = peak = 0

    def note(self, tensors: list[Tensor], passes: int = 1) -> None:
        self.launches += 1
        self.moved += passes * sum(map(distinct_bytes, tensors))

    def hold(self, size: int) -> None:
        self.held += size
        self.peak = max(self.peak, self.held)

    def __torch_dispatch__(self, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        result, name = operation(*arguments, **(options or {})), operation.overloadpacket.__name__
        outputs = [tensor for tensor in tensors_in(result) if tensor.is_meta]
        if operation.is_view or name == "_unsafe_view" or not outputs:
            return result
        if name == "sort":
            self.note(outputs, 8)
        elif "empty" not in name:
            only_writes = name.startswith("new_") or name.endswith("_like")
            self.note(outputs + ([] if only_writes else tensors_in(arguments, options)), 1 + ("fft" in name))
        for tensor in outputs if not operation._schema.is_mutable else ():
            self.hold(size := tensor.untyped_storage().nbytes())
            weakref.finalize(tensor.untyped_storage(), self.hold, -size)
        return result


@contextlib.contextmanager
def as_if_triton(meter: Meter) -> Iterator[None]:
    """The seam picks the Triton kernels for meta tensors, and each launch is noted and not run."""
    from enhtorch.kernels.triton.launch import TritonKernel

    def run(kernel: Any, *arguments: Any, **settings: Any) -> None:
        meter.note(tensors_in(arguments))

    with (
        mock.patch(
            "enhtorch.ops.backend.kernel_source", lambda device: "triton" if device.type == "meta" else None
        ),
        mock.patch.object(TritonKernel, "is_trusted", lambda *arguments: True),
        mock.patch("triton.runtime.jit.JITFunction.run", run),
    ):
        yield


def counted(job: Callable[[Tensor], Any], shape: tuple[int, ...], with_triton: bool) -> list[Any]:
    images, pixels = torch.empty(shape, device="meta"), math.prod(shape) / 3
    for _ in range(2):  # The first call builds the constants.
        meter = Meter()
        with as_if_triton(meter) if with_triton else contextlib.nullcontext(), meter:
            job(images)
    return [meter.launches, round(meter.moved / pixels), round(meter.peak / pixels)]


def backward(loss: Callable[..., Tensor], images: Tensor) -> None:
    torch.autograd.grad(loss(output := images.detach().requires_grad_(), images), output)


def main() -> None:
    photos, crops, one = (8, 3, 512, 768), (16, 3, 256, 256), (1, 3, 512, 768)
    jobs = [(kind.__name__, kind(validate=False), photos) for kind in (enhtorch.BIQME, enhtorch.BIQMEPlus)]
    for loss in (
        enhtorch.GuardedLoss(),
        enhtorch.BIQMELoss(),
        enhtorch.BIQMEPlusLoss(),
        enhtorch.BIQMEDeepLoss(),
    ):
        jobs.append((type(loss).__name__, functools.partial(backward, loss), crops))
    jobs += [(kind.__name__, kind(validate=False), one) for kind in (enhtorch.BOIEM, enhtorch.AutoEnhance)]
    rows = (
        [
            name,
            f"{shape[0]} of {shape[3]}x{shape[2]}",
            *counted(job, shape, False),
            *counted(job, shape, True),
        ]
        for name, job, shape in jobs
    )
    columns = ["launches", "bytes", "peak"]
    print_table(["", "images", *(f"{path} {name}" for path in ("plain", "Triton") for name in columns)], rows)


if __name__ == "__main__":
    main()
