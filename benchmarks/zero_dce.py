"""A small network of per-pixel curves and its four losses, after Zero-DCE (Guo et al., CVPR 2020).

The formulas are the paper's. The weights and the exposure level are those that its authors trained with.
"""

import functools

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_CURVES = 8  # The paper applies its curve this many times.
_EXPOSURE = 0.6  # The paper's well-exposed level.
_SPATIAL = 1  # The authors' weight of spatial consistency.
_EXPOSED = 10  # Their weight of exposure control.
_COLOUR = 5  # Their weight of colour constancy.
_SMOOTH = 200  # Their weight of illumination smoothness.


class Curves(nn.Module):
    """It sees the image over its mean, and that mean. It keeps its last curves in `alphas`, for the loss."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        conv = functools.partial(nn.Conv2d, kernel_size=3, padding=1, padding_mode="replicate")
        self.layers = nn.Sequential(
            conv(4, width), nn.ReLU(), conv(width, width), nn.ReLU(), conv(width, 3 * _CURVES), nn.Tanh()
        )

    def forward(self, images: Tensor) -> Tensor:
        mean = images.mean((1, 2, 3), keepdim=True) + 0.01
        darkness = (mean.log() / 2 + 1).expand_as(images[:, :1])
        self.alphas = self.layers(torch.cat([(images / mean - 1).asinh(), darkness], 1))
        for alpha in self.alphas.split(3, 1):
            images = images + alpha * images * (1 - images)
        return images


def zero_dce_loss(output: Tensor, source: Tensor, alphas: Tensor) -> Tensor:
    grey = output.mean(1, keepdim=True)
    change = F.avg_pool2d(grey - source.mean(1, keepdim=True), 4)
    means = output.mean((2, 3))
    return (
        _SPATIAL * 2 * _variation(change)
        + _EXPOSED * (F.avg_pool2d(grey, 16) - _EXPOSURE).square().mean()
        + _COLOUR * torch.linalg.vector_norm((means - means.roll(1, 1)).square(), dim=1).mean()
        + _SMOOTH * 2 * alphas.shape[1] * _variation(alphas)  # A sum over the curves, and not a mean.
    )


def _variation(maps: Tensor) -> Tensor:
    return maps.diff(dim=2).square().mean() + maps.diff(dim=3).square().mean()
