"""Triton kernels for CUDA and ROCm. Importing registers them.

Each program owns its outputs, and partial sums are added in torch, so results are deterministic. Write
`block * CONSTANT` in that order: the interpreter cannot compute the other.
"""

from enhtorch.kernels.triton import (  # noqa: F401
    colour,
    contrast_energy,
    filters,
    guards,
    histograms,
    local_moments,
    phase_congruency,
)
