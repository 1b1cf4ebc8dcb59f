"""Numba's cache of machine code, made harmless: a full disk or a damaged file only costs a new build."""

import contextlib
from typing import Any

from numba.core.caching import FunctionCache

from enhtorch.errors import first_line, warn_once


class _ForgivingCache(FunctionCache):
    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # A cut file fails to unpickle in many ways.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            super().save_overload(*arguments)
        except Exception as error:
            _warn(error)


def keep_on_disk(dispatcher: Any) -> None:
    try:
        dispatcher._cache = _ForgivingCache(dispatcher.py_func)
    except RuntimeError as error:  # No folder can be written.
        _warn(error)


def is_built(dispatcher: Any) -> bool:
    with contextlib.suppress(Exception):  # With no cache, or a damaged one, it is not.
        return bool(dispatcher.signatures or dispatcher._cache._cache_file._load_index())
    return False


def _warn(error: Exception) -> None:
    warn_once(
        f"the CPU kernels cannot be cached ({first_line(error)}), so each process builds them anew; "
        "NUMBA_CACHE_DIR names another folder",
        "cache",
    )
