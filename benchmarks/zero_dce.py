"""The network of per-pixel curves and the four losses of Zero-DCE (Guo et al., CVPR 2020).

The formulas are the paper's. The weights are those that its authors trained with.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

_CURVES = 8  # The paper applies its curve this many times.
_SPATIAL = 1  # The authors' weight of spatial consistency.
_EXPOSED = 10  # Their weight of exposure control.
_COLOUR = 5  # Their weight of colour constancy.
_SMOOTH = 200  # Their weight of illumination smoothness.


class ZeroDCE(nn.Module):
    """The paper's seven convolutions of 32 channels, with symmetric skips. Here it is only timed."""

    def __init__(self) -> None:
        super().__init__()
        self.down = nn.ModuleList(nn.Conv2d(inputs, 32, 3, padding=1) for inputs in (3, 32, 32, 32))
        self.up = nn.ModuleList(nn.Conv2d(64, outputs, 3, padding=1) for outputs in (32, 32, 3 * _CURVES))

    def forward(self, images: Tensor) -> Tensor:
        skips = [images]
        for layer in self.down:
            skips.append(layer(skips[-1]).relu())
        found = skips.pop()
        for layer in self.up:
            found = layer(torch.cat([found.relu(), skips.pop()], 1))
        for alpha in found.tanh().split(3, 1):
            images = images + alpha * images * (1 - images)
        return images


def zero_dce_loss(output: Tensor, source: Tensor, alphas: Tensor, level: float) -> Tensor:
    """`level` is the well-exposed level, which the paper sets to 0.6."""
    grey = output.mean(1, keepdim=True)
    change = F.avg_pool2d(grey - source.mean(1, keepdim=True), 4)
    means = output.mean((2, 3))
    return (
        _SPATIAL * 2 * _variation(change)
        + _EXPOSED * (F.avg_pool2d(grey, 16) - level).square().mean()
        + _COLOUR * torch.linalg.vector_norm((means - means.roll(1, 1)).square(), dim=1).mean()
        + _SMOOTH * 2 * 3 * _CURVES * _variation(alphas)  # The authors sum over their 24 maps.
    )


def _variation(maps: Tensor) -> Tensor:
    return maps.diff(dim=2).square().mean() + maps.diff(dim=3).square().mean()
