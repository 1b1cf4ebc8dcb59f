"""Numba kernels. Each gives what its formula gives, in few passes over memory. Importing registers them."""

from enhtorch.kernels.cpu import (  # noqa: F401
    blocks,
    colour,
    contrast_energy,
    enhance,
    filters,
    guards,
    local_moments,
    phase_congruency,
    photos,
    pixels,
    prediction,
)
from enhtorch.kernels.cpu.disk_cache import is_built


def are_built() -> bool:
    """Say whether the slowest kernel to build is in memory or on disk."""
    return is_built(phase_congruency.second_pass)
