"""Robust image contrast enhancement (Gu, Zhai, Yang, Zhang and Chen, 2015), as BOIEM uses it.

BIQME's paper leaves the two target histograms open. This project's reading: the equalised one is
uniform, and the sigmoid one is the input's after a logistic curve that depends on its mean.
"""

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.ops.constants import vector
from enhtorch.ops.histogram import LEVELS, cumulative, levels
from enhtorch.ops.numeric import interpolate

# Curve i, from 1 to 7, is the logistic through (0, 0), (25, 12), (32 i, 32 i) and (255, 255).
_CENTRES = (44.865, 89.015, 111.622, 127.727, 141.349, 153.758, 165.445)
_WIDTHS = (6.659, 25.513, 38.706, 48.848, 57.145, 64.209, 70.379)
_UNIFORM_TRACE = 1e-3  # Adding this keeps each cumulative distribution strictly rising, so it has an inverse.


def sigmoid_curve(shares: Tensor) -> Tensor:
    level = levels(shares.device)
    index = (((shares.detach() * level).sum(1, keepdim=True) / 32).ceil().long() - 1).clamp(0, 6)
    centre, width = (vector(values, shares.device)[index] for values in (_CENTRES, _WIDTHS))
    rising = ((level - centre) / width).sigmoid()
    return 255 * (rising - rising[:, :1]) / (rising[:, -1:] - rising[:, :1])


def rice_curve(shares: Tensor, lambda_e: Tensor, lambda_s: Tensor) -> Tensor:
    """Return the curve that matches (N, 256) histograms to the blend in BIQME's equation 21."""
    source = shares + _UNIFORM_TRACE / LEVELS
    target = source + lambda_e / LEVELS + lambda_s * curves.push_forward(shares, sigmoid_curve(shares))
    return matching_curve(source, target)


def matching_curve(source: Tensor, target: Tensor) -> Tensor:
    """Return the curve that gives one histogram the shape of another. Black stays black."""
    # Each level stands at the middle of its step in the cumulative distribution.
    source, target = (histogram / histogram.sum(1, keepdim=True) for histogram in (source, target))
    edges = torch.arange(LEVELS + 1, device=source.device, dtype=torch.float32) - 0.5
    steps = torch.cat([torch.zeros_like(target[:, :1]), cumulative(target)], 1)
    matched = interpolate(cumulative(source) - source / 2, steps, edges).clamp(0, 255)
    return matched * (levels(source.device) > 0)


def rice(
    image: Tensor, lambda_e: float | Tensor = 1.0, lambda_s: float | Tensor = 1.0, *, validate: bool = True
) -> Tensor:
    """Match each image to a blend of three histograms. Hue and saturation are kept.

    The method of Gu et al., 2015, as in equation 21 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Args:
        image: (N, C, H, W), uint8 or float in [0, 1]. The result is float, and is not rounded.
        lambda_e: a number or (N,): the weight of the equalised histogram. The image's own weighs 1.
        lambda_s: the weight of the histogram after an S-shaped curve.

    Examples:
        >>> enhtorch.functional.rice(torch.rand(2, 3, 32, 32), lambda_e=2.0).shape
        torch.Size([2, 3, 32, 32])
    """
    return curves.enhance_value(image, rice_curve, {"lambda_e": lambda_e, "lambda_s": lambda_s}, validate)
