"""The underwater image quality measure (Panetta, Gao and Agaian, 2016)."""

import math

import torch
from torch import Tensor

from enhtorch.metrics.base import BlindMetric
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import Filter, filter_along
from enhtorch.ops.histogram import counts
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.rounding import with_gradient_of

_WEIGHTS = (0.0282, 0.2953, 3.5753)  # These are the paper's weights of colourfulness, sharpness and contrast.
_CHANNEL_WEIGHTS = (0.299, 0.587, 0.144)  # These are FUnIE-GAN's weights. The paper has 0.114 for blue.
_BLOCK = 10  # The side of the blocks in which contrast and sharpness are measured.
_TRIMMED = 0.1  # The share that the trimmed mean drops at each end.
_SMOOTH = Filter((1.0, 2.0, 1.0), 1, 1)  # The smoothing factor of Sobel's operator.
_DIFFERENCE = Filter((-1.0, 0.0, 1.0), 1, 1)  # The differencing factor of Sobel's operator.


def trimmed_mean(plane: Tensor) -> Tensor:
    """Return the mean without a tenth at either end, of half levels on -255..255. It needs no sort."""
    count = plane[0].numel()
    low, high = math.ceil(_TRIMMED * count), count - math.floor(_TRIMMED * count)
    ends = counts(2 * plane.detach() + 510, size=1021).long().cumsum(1)
    ends = ends.clamp(low + 1, high) - (low + 1)  # That program skips one more sample than it divides by.
    kept = ends.diff(dim=1, prepend=torch.zeros_like(ends[:, :1])).float()
    exact = (kept * (torch.arange(1021, device=plane.device) - 510)).sum(1) / (2 * (high - low))
    return with_gradient_of(plane.mean((1, 2)), exact)


def colourfulness(rgb: Tensor) -> Tensor:
    """Return UICM: the spread of the opponent colours, less their distance from grey."""
    planes = colour.opponents(rgb)
    means = torch.stack([trimmed_mean(plane) for plane in planes])
    rg, yb = ((plane - mean[:, None, None]).square().mean((1, 2)) for plane, mean in zip(planes, means))
    return 0.1586 * safe_sqrt(rg + yb) - 0.0268 * safe_sqrt(means.square().sum(0))


def _block_extremes(planes: Tensor) -> tuple[Tensor, Tensor]:
    rows, columns = (side // _BLOCK for side in planes.shape[2:])
    strips = planes[:, :, : rows * _BLOCK, : columns * _BLOCK].unflatten(2, (rows, _BLOCK))
    low, high = (extreme.unflatten(3, (columns, _BLOCK)) for extreme in (strips.amin(3), strips.amax(3)))
    return low.amin(4), high.amax(4)


def sharpness(rgb: Tensor) -> Tensor:
    """Return UISM: 2 log(max / min) of each channel times its Sobel edges, over blocks with no zero."""
    across = filter_along(filter_along(rgb, -2, _SMOOTH), -1, _DIFFERENCE)
    down = filter_along(filter_along(rgb, -2, _DIFFERENCE), -1, _SMOOTH)
    # The magnitude is left squared, which takes the place of the formula's factor 2.
    low, high = _block_extremes(across.square().addcmul(down, down) * rgb.square())
    ratios = torch.where(low > 0, (high.clamp_min(1) / low.clamp_min(1)).log(), 0)
    return (ratios.mean((2, 3)) * vector(_CHANNEL_WEIGHTS, rgb.device)).sum(1)


def contrast(rgb: Tensor) -> Tensor:
    """Return UIConM: the mean of -c log c, with c the Michelson contrast of a block's three channels."""
    low, high = _block_extremes(rgb)
    low, high = low.amin(1), high.amax(1)
    michelson = (high - low) / (high + low).clamp_min(1)
    return -(michelson * michelson.clamp_min(1e-3).log()).mean((1, 2))


class UIQM(BlindMetric):
    """Colourfulness, sharpness and contrast under water: (N, C, H, W) to (N,). Higher is better.

    The measure of [Panetta et al., 2016](https://doi.org/10.1109/JOE.2015.2469915), as FUnIE-GAN's
    `uqim_utils.py` computes it: at the image's own size, in whole 10x10 blocks, with a blue weight of 0.144.
    The gradient reaches only each block's extremes, and the plain mean's stands in for the trimmed mean's.

    Examples:
        >>> enhtorch.UIQM()(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """

    protocol = "as FUnIE-GAN's program, at full size"

    def _score(self, image: Pixels) -> Tensor:
        rgb = image.rgb.float()
        parts = torch.stack([colourfulness(rgb), sharpness(rgb), contrast(rgb)], 1)
        return (parts * vector(_WEIGHTS, rgb.device)).sum(1)
