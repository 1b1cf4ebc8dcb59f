"""Numba kernels. Each gives what its formula gives, in few passes over memory. Importing registers them."""

from enhtorch.kernels.cpu import (  # noqa: F401
    colour,
    contrast_energy,
    filters,
    guards,
    phase_congruency,
    pixels,
    prediction,
)
