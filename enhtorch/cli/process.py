"""Settings for a whole process, which a command may change and a library may not."""

import ctypes
import gc
import importlib
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def prepare() -> None:
    """For a command that works through many images."""
    import_torch_quickly()
    reuse_freed_memory()


def import_torch_quickly() -> None:
    """Keep the garbage collector off torch's objects. Searching them costs a second a run."""
    if "torch" in sys.modules or not gc.isenabled():
        return
    gc.disable()
    try:
        importlib.import_module("torch")
    finally:
        gc.freeze()
        gc.enable()


def reuse_freed_memory() -> None:
    """Left alone, glibc hands each image's buffers back to the system, and faults in new ones."""
    if platform.libc_ver()[0] == "glibc":
        set_option = ctypes.CDLL(None).mallopt
        set_option(_M_MMAP_THRESHOLD, 32 << 20)
        set_option(_M_TRIM_THRESHOLD, 128 << 20)
