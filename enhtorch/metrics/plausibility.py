"""A guard for the reduced-reference metrics, which reward entropy and know nothing of the picture.

Static, gratings and ramps have more entropy than any photograph. The guard and its constants are ours.
"""

from torch import Tensor

from enhtorch.ops.resize import pool

_BLOCKS = 16  # The short side is split into this many blocks.
_LEAST_BLOCK = 8  # No block has a shorter side than this.
_NONE = 0.007  # An image with a lower share than this is not plausible at all.
_ENOUGH = 0.02  # An image with a higher share than this is wholly plausible.


def plausibility(grey: Tensor) -> Tensor:
    """Return 1 for a photograph, which varies both within and between large blocks, and else down to 0."""
    side = max(_LEAST_BLOCK, min(grey.shape[1:]) // _BLOCKS)
    centred = grey - grey.mean((1, 2), keepdim=True)
    means, power = pool(centred, side), pool(centred * centred, side).mean((1, 2))
    between = means.square().mean((1, 2)) / (power + 1e-3)
    share = (between - 1 / side**2).minimum(1 - between)  # Static keeps 1 / side² of its variance.
    return ((share - _NONE) / (_ENOUGH - _NONE)).clamp(0, 1)
