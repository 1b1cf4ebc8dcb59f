"""The one check of all trainers' numeric settings. A setting's name decides its range."""

import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

from enhtorch.errors import InputError

Rule = tuple[str, Callable[[float], bool]]
_POSITIVE = (
    "backbone_rate batch_size batches blocks centres climbed_photos gamma hidden learning_rate ridge rounds "
    "steps tolerance"
)
_ANY_OTHER: Rule = ("at least 0", lambda value: value >= 0)
_RULES: dict[str, Rule] = {
    **dict.fromkeys(_POSITIVE.split(), ("above 0", lambda value: value > 0)),
    **dict.fromkeys(
        ("dropout", "validation_share"), ("at least 0 and below 1", lambda value: 0 <= value < 1)
    ),
    "scene_discount": ("from 0 to 1", lambda value: 0 <= value <= 1),
    "max_side": ("at least 32", lambda value: value >= 32),
}


def check_settings(**settings: Any) -> None:
    """Refuse a number that is out of its range or not finite, also inside a list or a dict."""
    for name, setting in settings.items():
        wanted, is_valid = _RULES.get(name, _ANY_OTHER)
        values = setting.values() if isinstance(setting, Mapping) else setting
        for value in values if isinstance(values, Collection) else [values]:
            if isinstance(value, int | float) and not (math.isfinite(value) and is_valid(value)):
                raise InputError(f"{name} must be {wanted}, not {value}")


def check_counts(samples: Mapping[str, int], kinds: Collection[str]) -> None:
    """Check how many samples of each kind are asked for."""
    if unknown := set(samples) - set(kinds):
        raise InputError(f"samples has the key {min(unknown)!r}; the kinds are {', '.join(kinds)}")
    check_settings(samples=samples)
    if not any(samples.values()):
        raise InputError("samples must not all be 0")
