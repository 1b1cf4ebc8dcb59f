"""Pairwise rating studies, after HTID. Only `enhtorch.study.server` needs the `study` extra."""

from enhtorch.study.glicko import Glicko
from enhtorch.study.study import Study

__all__ = ["Glicko", "Study"]
