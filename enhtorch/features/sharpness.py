"""BIBLE sharpness (Li et al., 2016): Li 2016's feature 6."""

import torch
from torch import Tensor

from enhtorch.features.base import Feature
from enhtorch.features.saliency import sdsp
from enhtorch.ops.numeric import unit_range
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import blocks, resize

_BLOCK = 8


def _block_variance(values: Tensor) -> Tensor:
    samples = blocks(values, _BLOCK)
    return (samples - samples.mean(3, keepdim=True)).square().mean(3)


class BibleSharpness(Feature):
    """BIBLE, the sharpness that Li et al., 2016 use: (N, C, H, W) to (N, 1).

    It is `63 Σ w var(gradient) / Σ w var(grey)`, over 8x8 blocks with the saliency w. The method's
    Tchebichef moments are an orthonormal transform, so their energy is a variance.
    The gradient of this feature holds the saliency fixed.

    Examples:
        >>> enhtorch.features.BibleSharpness()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 1])
    """

    names = ("bible",)

    def _measure(self, pixels: Pixels) -> Tensor:
        height, width = pixels.grey.shape[1:]
        grey = pixels.grey[:, : height // 2 * 2, : width // 2 * 2]
        down, across = torch.gradient(grey, dim=(1, 2))
        saliency = resize(sdsp(pixels.rgb.detach().float()), height // _BLOCK, width // _BLOCK, "linear")
        weights = unit_range(saliency, 1e-6)
        energy = (weights * _block_variance((down.abs() + across.abs()) / 2)).sum((1, 2))
        variance = (weights * _block_variance(grey)).sum((1, 2))
        return ((_BLOCK**2 - 1) * energy / variance.clamp_min(1e-3))[:, None]
