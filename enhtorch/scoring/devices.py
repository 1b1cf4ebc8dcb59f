"""Keeps a released import alive. The code is in `enhtorch.runtime.devices`."""

from enhtorch.runtime.devices import pick_device

__all__ = ["pick_device"]
