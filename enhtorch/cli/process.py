"""Settings for a whole process, which a command may change and a library may not."""

import ctypes
import gc
import importlib
import platform
import sys

_M_TRIM_THRESHOLD = -1  # This glibc option sets how much freed memory is kept.
_M_MMAP_THRESHOLD = -3  # This glibc option sets the size from which a block is mapped on its own.


def prepare() -> None:
    """Set this process up for a command that works through many images."""
    import_torch_quickly()
    reuse_freed_memory()


def import_torch_quickly() -> None:
    """Import torch, and exempt its objects from garbage collection, which would cost a second."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("torch")
    finally:
        gc.freeze()
        gc.enable()


def reuse_freed_memory() -> None:
    """Make glibc keep freed buffers, so that each image does not cause fresh page faults."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 32 << 20)
        set_option(_M_TRIM_THRESHOLD, 128 << 20)
