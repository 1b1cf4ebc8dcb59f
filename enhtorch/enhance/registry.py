"""The enhancers by the names that `enhtorch enhance` uses. Importing this file does not import torch."""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from enhtorch.errors import InputError

if TYPE_CHECKING:
    from enhtorch.enhance.base import Enhancer


class Entry(NamedTuple):
    """An enhancer's line in the registry.

    Attributes:
        home: its class, as FILE.CLASS in this folder.
        options: the arguments of that class that a command may set.
        fixed: the arguments that set this name apart from others of its class.
    """

    home: str
    options: tuple[str, ...]
    fixed: Mapping[str, Any] = {}


ENHANCERS = {
    "auto": Entry("auto.AutoEnhance", ("strength", "scene", "denoise", "score", "weights", "model")),
    "gradient": Entry("boiem.BOIEM", ("max_slope", "score", "weights")),
    "paper": Entry("boiem.BOIEM", ("max_slope", "score", "weights"), {"method": "paper"}),
    "rohim": Entry("rohim.ROHIM", ("max_slope",)),
    "rohim-paper": Entry("rohim.ROHIM", ("max_slope",), {"method": "paper"}),
}


def build_enhancer(name: str, *, keep_bars: bool = False, **options: Any) -> "Enhancer":
    """Build the enhancer of this name, or load a user's MODULE:NAME. It skips the range check."""
    entry = ENHANCERS.get(name)
    if entry is None and ":" not in name:
        raise InputError(f"the method must be one of {', '.join(ENHANCERS)}, or MODULE:NAME; not {name!r}")
    for option in set(options) - set(entry.options if entry else ()):
        takers = " or ".join(other for other in ENHANCERS if option in ENHANCERS[other].options)
        raise InputError(f"--{option.replace('_', '-')} is for --method {takers}, and not for {name}")
    if entry is None:
        from enhtorch.enhance.custom import load_enhancer

        enhancer = load_enhancer(name)
    else:
        file, _, kind = entry.home.rpartition(".")
        module = importlib.import_module(f"enhtorch.enhance.{file}")
        enhancer = getattr(module, kind)(**entry.fixed, **options, validate=False)
    enhancer.ignore_bars &= not keep_bars
    return enhancer
