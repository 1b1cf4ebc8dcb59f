"""A guard for the reduced-reference metrics, which reward entropy and know nothing of the picture.

Static, gratings and ramps have more entropy than any photograph. The guard and its constants are ours.
"""

from torch import Tensor

from enhtorch.ops.resize import pool

_BLOCKS, _LEAST_BLOCK = 16, 8
_NONE, _ENOUGH = 0.007, 0.02


def plausibility(grey: Tensor) -> Tensor:
    """1 for a photograph, which varies both within and between large blocks, and 0 for what lacks either."""
    side = max(_LEAST_BLOCK, min(grey.shape[1:]) // _BLOCKS)
    centred = grey - grey.mean((1, 2), keepdim=True)
    means, power = pool(centred, side), pool(centred * centred, side).mean((1, 2))
    between = means.square().mean((1, 2)) / (power + 1e-3)
    share = (between - 1 / side**2).minimum(1 - between)  # Static keeps 1 / side² of its variance.
    return ((share - _NONE) / (_ENOUGH - _NONE)).clamp(0, 1)
