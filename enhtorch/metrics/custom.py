"""Metrics that users bring: functions, modules, and those of torchmetrics and pyiqa."""

import copy
import functools
import importlib
import importlib.util
import inspect
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any, get_args

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.metrics.base import Metric, Needs
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.rounding import to_unit
from enhtorch.runtime.plugins import import_named, loading, running


class CustomMetric(Metric):
    """Your function, `nn.Module`, or metric of torchmetrics or pyiqa, as one of ours.

    It is called with float (N, 3, H, W) images in [0, 1], and their references if it needs them, and
    must give N values. LPIPS gets [-1, 1] unless it has `normalize=True`. Whatever takes a metric wraps it
    in this class; wrap it yourself to state its direction or its needs.

    Args:
        higher_is_better: if None, its own `higher_is_better` or `lower_better`, and else True.
        needs: "nothing", "truth", or "source" for the enhancer's input. If None, a second required
            argument means the truth, or the source if that is its name.
        name: what tables and errors call it.

    Examples:
        >>> error = enhtorch.CustomMetric(lambda x, y: (x - y).abs().mean((1, 2, 3)), higher_is_better=False)
        >>> error.needs, error(torch.ones(1, 3, 16, 16), torch.zeros(1, 3, 16, 16))
        ('truth', tensor([1.]))
    """

    function: Callable[..., Any]

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        higher_is_better: bool | None = None,
        needs: Needs | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(validate=False)
        if isinstance(function, type) or not callable(function):
            found = (
                f"the class {function.__name__}" if isinstance(function, type) else type(function).__name__
            )
            raise InputError(f"a metric must be a function or a module such as BIQME(), not {found}")
        if needs not in (None, *get_args(Needs)[:3]):
            raise InputError(f"needs must be 'nothing', 'truth' or 'source', not {needs!r}")
        self.model = name or name_of(function)
        self.needs = needs or _needs_of(function)
        self.higher_is_better = _direction_of(function) if higher_is_better is None else higher_is_better
        if (stated := _stated_range(function)) not in (None, 1):
            warnings.warn(
                f"{self.model} has a data_range of {stated:g}, but is given images in [0, 1]; set it to 1",
                stacklevel=2,
            )
        # It is not a submodule: a cast or a checkpoint of our owner must not reach the user's network.
        vars(self)["function"] = copy.deepcopy(function) if _accumulates(function) else function

    def title(self) -> str:
        return self.model

    def reversed(self) -> "CustomMetric":
        """Return the same metric, with lower being better."""
        twin = copy.copy(self)
        twin.higher_is_better = False
        return twin

    def forward(self, image: Tensor, reference: Tensor | None = None) -> Tensor:
        check_images(image, values=False)
        given = [image]
        if self.needs != "nothing":
            if reference is None:
                raise InputError(f"{self.model} needs a reference")
            check_pair(image, reference, "reference", values=False)
            given.append(reference)
        device = self._device_for(image)
        inputs = [to_unit(x).to(device).expand(len(image), 3, -1, -1).clone() for x in given]
        if _takes_signed_range(self.function):
            inputs = [2 * images - 1 for images in inputs]
        with running(self.function, self.model):
            values = self._call(inputs)
        return self._one_an_image(values, len(image)).to(image.device, torch.float32)

    def _device_for(self, image: Tensor) -> torch.device:
        return home_of(self.function, image)

    def _call(self, inputs: list[Tensor]) -> Any:
        function: Any = self.function
        if not _accumulates(function):
            return function(*inputs)
        # Such a metric reduces its batch to one value, and keeps every batch.
        try:
            singles = zip(*(images.split(1) for images in inputs))
            return torch.stack([function.to(inputs[0].device)(*single) for single in singles])
        finally:
            function.reset()

    def _one_an_image(self, values: Any, count: int) -> Tensor:
        try:
            scores = torch.as_tensor(values)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{self.model} must give one value an image, and gave a {type(values).__name__}"
            ) from error
        if scores.numel() != count:
            raise InputError(
                f"{self.model} must give one value an image, and gave the shape {tuple(scores.shape)} for "
                f"{count}; if it takes the mean of its batch, turn that off, as with reduction='none'"
            )
        return scores.reshape(count)


class _NamedMetric(CustomMetric):
    """A user's metric that was loaded by name. It may be moved, and each worker loads its own."""

    def _device_for(self, image: Tensor) -> torch.device:
        if isinstance(self.function, nn.Module):
            self.function.to(image.device)
        return image.device

    def __reduce__(self) -> tuple[Any, ...]:
        return load_metric, (self.model,), {"higher_is_better": self.higher_is_better}


def home_of(function: Any, image: Tensor) -> torch.device:
    """Return the device for this function's input. A network stays where its owner put it."""
    tensors = [*function.parameters(), *function.buffers()] if isinstance(function, nn.Module) else []
    return (tensors[0] if tensors else image).device


def as_metric(metric: Any, name: str | None = None) -> Metric:
    return metric if isinstance(metric, Metric) else CustomMetric(metric, name=name)


def name_of(metric: Any) -> str:
    """Return the name that a table gives it."""
    if isinstance(metric, CustomMetric):
        return metric.model
    metric = metric.func if isinstance(metric, functools.partial) else metric
    return getattr(metric, "metric_name", None) or getattr(metric, "__name__", type(metric).__name__)


def load_metric(name: str, known: Iterable[str] = ()) -> Metric:
    """Load MODULE:NAME, which may name a class, or a metric of pyiqa. Never pass a name from a file."""
    if ":" in name:
        found = import_named(name)
    elif importlib.util.find_spec("pyiqa") and name in _pyiqa().list_models():
        with loading(name):
            found = _pyiqa().create_metric(name, device="cpu")
    else:
        raise InputError(
            f"the metric must be one of {', '.join(known)}, or MODULE:NAME for your own, or one of "
            f"pyiqa's if that is installed; not {name!r}"
        )
    with loading(name):
        return found if isinstance(found, Metric) else _NamedMetric(found, name=name)


def _pyiqa() -> Any:
    with loading("pyiqa"):
        return importlib.import_module("pyiqa")


def _accumulates(function: Any) -> bool:
    return "torchmetrics" in sys.modules and isinstance(function, sys.modules["torchmetrics"].Metric)


def _setting(function: Any, name: str) -> Any:
    """Return an attribute of the metric, or else the default of its argument of that name."""
    try:
        argument = inspect.signature(getattr(function, "forward", function)).parameters.get(name)
    except ValueError:  # A builtin has no signature.
        argument = None
    return getattr(function, name, None if argument is None else argument.default)


def _takes_signed_range(function: Any) -> bool:
    inner = function.func if isinstance(function, functools.partial) else function
    name = getattr(inner, "__name__", type(inner).__name__).lower().replace("_", "")
    return ("lpips" in name or "learnedperceptual" in name) and _setting(function, "normalize") is False


def _stated_range(function: Any) -> float | None:
    stated = _setting(function, "data_range")
    stated = stated[1] - stated[0] if isinstance(stated, tuple) else stated
    return float(stated) if isinstance(stated, int | float | Tensor) else None


def _direction_of(function: Any) -> bool:
    stated = getattr(function, "higher_is_better", None)
    return not getattr(function, "lower_better", False) if stated is None else bool(stated)


def _needs_of(function: Any) -> Needs:
    if hasattr(function, "metric_mode"):  # A metric of pyiqa has this attribute.
        return "truth" if function.metric_mode == "FR" else "nothing"
    called = function.update if _accumulates(function) else getattr(function, "forward", function)
    try:
        parameters = inspect.signature(called).parameters.values()
    except ValueError:  # A built-in function has no signature.
        return "nothing"
    required = [p.name for p in parameters if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]
    return "nothing" if len(required) < 2 else "source" if required[1] == "source" else "truth"
