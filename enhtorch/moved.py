"""The modules that have moved since a release. Old programs and pickles still import their old paths."""

import importlib.util
import sys
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# This maps each old path to the new one. The modules inside a package move with it.
MOVED = {
    "enhtorch.enhance.network": "enhtorch.enhance.auto.network",
    "enhtorch.enhancing": "enhtorch.jobs.enhance",
    "enhtorch.filtering": "enhtorch.jobs.filter",
    "enhtorch.io.sheets": "enhtorch.jobs.reports.sheets",
    "enhtorch.plots": "enhtorch.jobs.reports",
    "enhtorch.scoring": "enhtorch.jobs.score",
    # This was enhtorch.scoring.devices. Python also asks for it under its package's new path.
    "enhtorch.jobs.score.devices": "enhtorch.runtime.devices",
}


def new_path(name: str) -> str | None:
    """Return where a module has moved to, or None if it has not moved."""
    for old, new in MOVED.items():
        if name == old or name.startswith(f"{old}."):
            return new + name.removeprefix(old)
    return None


class MovedModules(MetaPathFinder, Loader):
    """An import hook that gives an old path the very module of the new one, and not a second copy."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        new = new_path(name)
        return ModuleSpec(name, self, loader_state=new) if new and importlib.util.find_spec(new) else None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.loader_state)
