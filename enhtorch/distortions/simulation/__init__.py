"""What cameras and enhancers really do, simulated in batches on any device. Needs the `train` extra.

Each function takes (N, 3, H, W) floats in [0, 1] and their `Draws`. All ranges are this project's.
"""

from enhtorch.errors import require

require("train", "kornia")
