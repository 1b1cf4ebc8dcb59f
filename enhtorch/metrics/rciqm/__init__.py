"""RCIQM, and its model of what a viewer expects."""

from enhtorch.metrics.rciqm.metric import RCIQM

__all__ = ["RCIQM"]
