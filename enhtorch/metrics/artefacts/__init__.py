"""Artefacts: where an enhancer damaged the picture. The method and its constants are ours."""

from enhtorch.metrics.artefacts.metric import Artefacts

__all__ = ["Artefacts"]
