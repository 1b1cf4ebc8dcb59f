"""What every kernel shares: its place in autograd, and the fallback to its formula."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.errors import first_line, warn_once
from enhtorch.ops.backend import KERNELS, backend, name_of
from enhtorch.ops.modes import is_out_of_memory, needs_gradient


class Kept(NamedTuple):
    """A kernel's result, with tensors for its backward pass."""

    result: Any
    tensors: tuple[Tensor, ...]


class KernelError(Exception):
    """A kernel cannot be built or run, or disagrees with its formula. Nothing else turns it off."""


def as_kernel_error(work: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel's code, in which compilers fail in many ways. What comes from outside passes through."""
    try:
        return work(*arguments)
    except Exception as error:
        if isinstance(error, KernelError) or _is_from_outside(error):
            raise
        try:
            work(*arguments)
        except Exception as again:
            raise KernelError(first_line(again)) from again
        raise  # A kernel fails every time. This came from elsewhere, such as a signal's handler.


def _is_from_outside(error: BaseException | None) -> bool:
    """Say whether this is an interrupt, a lack of memory or torch's control flow, even if wrapped."""
    if error is None:
        return False
    is_torchs = type(error).__module__.startswith(
        ("torch.utils.checkpoint", "torch._dynamo", "torch._subclasses")
    )
    is_interrupt = isinstance(error, KeyboardInterrupt | SystemExit | TimeoutError | InterruptedError)
    return is_torchs or is_interrupt or is_out_of_memory(error) or _is_from_outside(error.__cause__)


@dataclass
class Kernel:
    """Stands in for `formula`. Only the first argument gets a gradient; other calls go to the formula.

    Attributes:
        run: takes the formula's arguments. The first requires a gradient only if one will be asked for.
        backward: the backward pass. It takes the results' gradients, the arguments, and what was `Kept`.
        accepts: whether `run` can take these arguments.
    """

    backend: str
    formula: Callable[..., Any]
    run: Callable[..., Any]
    backward: Callable[..., Tensor] | None = None
    accepts: Callable[..., bool] = lambda *arguments: True
    failed_on: set[torch.device] = field(default_factory=set)

    @property
    def slopes(self) -> Callable[..., Tensor] | None:
        """Return `backward`, whose released name this is."""
        return self.backward

    def register(self) -> None:
        KERNELS[self.backend][name_of(self.formula)] = self

    def __call__(self, first: Tensor, *others: Any) -> Any:
        if (
            first.device in self.failed_on
            or not first.numel()
            or (needs_gradient(first) and self.backward is None)
            or any(isinstance(other, Tensor) and needs_gradient(other) for other in others)
            or not self.accepts(first, *others)
        ):
            return NotImplemented
        try:
            return self.apply(first, *others) if self.is_trusted(first.device) else NotImplemented
        except KernelError as error:
            self.give_up(first.device, error)
            return NotImplemented

    def apply(self, first: Tensor, *others: Any) -> Any:
        """Run the kernel itself, with no fallback to the formula."""
        if needs_gradient(first):
            return _Differentiated.apply(self, first, *others)
        result = as_kernel_error(self.run, first.detach(), *others)
        return result.result if isinstance(result, Kept) else result

    def is_trusted(self, device: torch.device) -> bool:
        return True

    def give_up(self, device: torch.device, error: Exception) -> None:
        self.failed_on.add(device)
        warn_once(
            f"the {self.backend} kernel for {self.formula.__name__} failed on {device} "
            f"({first_line(error)}); plain torch takes over where a kernel fails",
            self.backend,
        )


def is_float32(values: Tensor, *others: Any) -> bool:
    return values.dtype == torch.float32


def as_tuple(results: Any) -> tuple[Tensor, ...]:
    return results if isinstance(results, tuple) else (results,)


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Kernel, *arguments: Any) -> Any:
        outcome = as_kernel_error(kernel.run, *arguments)
        result, kept = outcome if isinstance(outcome, Kept) else (outcome, ())
        ctx.kernel, ctx.constants = kernel, [None if isinstance(a, Tensor) else a for a in arguments]
        ctx.save_for_backward(*(a if isinstance(a, Tensor) else None for a in arguments), *kept)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.constants)
        arguments = [value if tensor is None else tensor for tensor, value in zip(saved, ctx.constants)]
        kernel, device, wants_graph = ctx.kernel, arguments[0].device, torch.is_grad_enabled()
        if not wants_graph and device not in kernel.failed_on:
            try:
                return (
                    None,
                    as_kernel_error(kernel.backward, *gradients, *arguments, *saved[count:]),
                    *[None] * (count - 1),
                )
            except KernelError as error:
                kernel.give_up(device, error)
        # A second derivative needs the graph of the first, which only the formula has.
        with backend("torch"), torch.enable_grad():
            results = as_tuple(kernel.formula(*arguments))
        outputs, weights = zip(*(pair for pair in zip(results, gradients) if pair[0].requires_grad))
        (gradient,) = torch.autograd.grad(outputs, arguments[0], weights, create_graph=wants_graph)
        return None, gradient, *[None] * (count - 1)
