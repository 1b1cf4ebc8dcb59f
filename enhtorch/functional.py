"""Enhancers as functions."""

from enhtorch.enhance.agcwd import agcwd
from enhtorch.enhance.rice import rice

__all__ = ["agcwd", "rice"]
