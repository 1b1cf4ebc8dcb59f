"""Sparing a short job the wait for the CPU kernels, which are built at their first use on a machine."""

import contextlib
import importlib
from collections.abc import Sequence
from contextlib import AbstractContextManager

import torch

from enhtorch.io.containers.archives import archive_ending
from enhtorch.io.images.reading import pixel_count
from enhtorch.io.paths import Found
from enhtorch.ops.backend import backend, current_backend, kernel_source

_FEW_FILES = 200  # Plain torch scores this many files before the kernels would be built.
_FEW_PIXELS = 20_000_000  # The same holds for this many pixels in all.
_LARGEST = 6_000_000  # For a larger image, plain torch needs too much memory.


def plain_torch_if_short(files: Sequence[Found], device: torch.device) -> AbstractContextManager[None]:
    if (
        device.type == "cpu"
        and current_backend() == "auto"
        and len(files) <= _FEW_FILES
        and not _are_built(device)
    ):
        sizes = [pixel_count(found.path) or _FEW_PIXELS * bool(archive_ending(found.path)) for found in files]
        if sum(sizes) < _FEW_PIXELS and max(sizes, default=0) <= _LARGEST:
            return backend("torch")
    return contextlib.nullcontext()


def _are_built(device: torch.device) -> bool:
    return kernel_source(device) is None or importlib.import_module("enhtorch.kernels.cpu").are_built()
