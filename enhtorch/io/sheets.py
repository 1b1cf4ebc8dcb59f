"""A public name for `enhtorch.plots.sheets`."""

import importlib
from typing import Any

__all__ = ["Tile", "tile", "write_sheet"]  # noqa: F822


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("enhtorch.plots.sheets"), name)
