"""AutoEnhance: its stages, the network that sets them, and their rendering. The method is ours."""

from enhtorch.enhance.auto.enhancer import AutoEnhance

__all__ = ["AutoEnhance"]
