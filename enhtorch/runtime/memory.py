"""Keeping a long job's memory from creeping up."""

import ctypes
import platform
import time

_SECONDS = 5  # Freed memory is handed back this often. More often would cost the time of fresh pages.
_last = time.monotonic()


def return_freed_memory() -> None:
    """Hand freed memory back to the system.

    glibc seldom reuses the holes that aligned blocks leave, so a process would grow by gigabytes an hour.
    """
    global _last
    if time.monotonic() - _last > _SECONDS:
        _last = time.monotonic()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
