"""Adaptive gamma correction with weighting distribution (Huang, Cheng and Chiu, 2013)."""

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.ops.histogram import cumulative, levels


def agcwd_curve(shares: Tensor, lambda_b: Tensor) -> Tensor:
    """Return the curves of BIQME's equations 17 to 19, from (N, 256) histograms and (N, 1) exponents."""
    excess = shares - shares.amin(1, keepdim=True)
    relative = excess / excess.amax(1, keepdim=True).clamp_min(1e-12)
    # An empty bin weighs 0. The power is kept away from it, since the derivative of 0^λ is NaN.
    weights = torch.where(relative > 0, relative.clamp_min(1e-12) ** lambda_b, 0) + 1e-12
    cdf = cumulative(weights) / weights.sum(1, keepdim=True)
    level = levels(shares.device)
    return 255 * (level.clamp_min(1) / 255) ** (1 - cdf).clamp_min(0) * (level > 0)


def agcwd(image: Tensor, lambda_b: float | Tensor = 0.5, *, validate: bool = True) -> Tensor:
    """Brighten each image by a gamma that follows its own histogram. Hue and saturation are kept.

    The method of [Huang et al., 2013](https://doi.org/10.1109/TIP.2012.2226047), as in equations 17 to 19
    of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Args:
        image: (N, C, H, W), uint8 or float in [0, 1]. The result is float, and is not rounded.
        lambda_b: a number or (N,). Near 0 all levels in use weigh alike; at 1, as often as they occur.

    Examples:
        >>> enhtorch.functional.agcwd(torch.rand(2, 3, 32, 32), torch.tensor([0.3, 0.7])).shape
        torch.Size([2, 3, 32, 32])
    """
    return curves.enhance_value(image, agcwd_curve, {"lambda_b": lambda_b}, validate)
