"""Quality scores for enhanced images, batched and differentiable.

`__init__.pyi` lists the public names. They load on first use, so importing enhtorch does not import torch.
"""

import ast
import importlib
from pathlib import Path
from typing import Any

from enhtorch.version import __version__ as __version__

_HOMES = {
    alias.name: line.module
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_text()).body
    if isinstance(line, ast.ImportFrom) and line.module
    for alias in line.names
}
_SUBMODULES = tuple(name for name, home in _HOMES.items() if home == __name__)

# MeanScore needs an extra, and `import *` must work without it.
__all__ = sorted(set(_HOMES) - {*_SUBMODULES, "MeanScore", "__version__"})


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"enhtorch.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'enhtorch' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES, "__version__"]
