"""biqme-tone as a training loss."""

import os

import torch
from torch import Tensor

from enhtorch.loss.base import Reduction, ScoreLoss
from enhtorch.loss.guards import darkness, hue_change, range_excess, structure_change
from enhtorch.metrics.deep import BIQMEDeep
from enhtorch.ops.checks import MIN_SIDE
from enhtorch.ops.rounding import to_unit

_CROP = 7 / 8  # The share of each side that is scored. It moves the picture by up to two of the 16 patches.
_LEAST_MEAN = 0.2  # Below this mean, the score's slope leads to black, so "range" charges for darkness.
_DARKNESS_SHARE = 0.5  # At the default weights, that charge is then steeper than the score.


class BIQMEDeepLoss(ScoreLoss):
    """Minus the logit of `biqme-tone`, plus penalties. It is superseded by `GuardedLoss`.

    A long run games it, so for new work use [`GuardedLoss`][enhtorch.GuardedLoss]. Pass the network's
    input as `source`. The parts are "quality", "range" and, with a source, "structure" and "hue". The loss
    can be negative. No value is read back from a GPU. It needs the `deep` extra, and the method is ours.

    In training mode the score sees a random crop and flip of each output, drawn from torch's generator, so
    that a network cannot learn the backbone's grid of patches. After `eval()` it sees the whole output.

    Args:
        weights: the head to climb. Give a file from `configs/look.yaml` for a look of your own.
        quality_weight: the weight of the score's logit.
        structure_weight: the weight of the change of local structure from the source.
        hue_weight: the weight of the change of hue from the source. Lower it to let a network remove a cast.
        range_weight: the weight of the output's mean distance from [0, 1], and of its nearness to black.
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.
        backbone: a folder with the pretrained network, as for BIQMEDeep.
        backbone_dtype: torch.bfloat16 runs that network in half precision.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64) / 4
        >>> output = (2 * source).requires_grad_()
        >>> list(enhtorch.BIQMEDeepLoss().parts(output, source))
        ['quality', 'range', 'structure', 'hue']
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        quality_weight: float = 0.25,
        structure_weight: float = 1.0,
        hue_weight: float = 3.0,
        range_weight: float = 4.0,
        reduction: Reduction = "mean",
        backbone: str | os.PathLike[str] | None = None,
        backbone_dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__(
            reduction,
            quality_weight=quality_weight,
            range_weight=range_weight,
            structure_weight=structure_weight,
            hue_weight=hue_weight,
        )
        weights = "biqme-tone" if weights is None else weights
        self.metric = BIQMEDeep(weights, validate=False, backbone=backbone, backbone_dtype=backbone_dtype)

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        seen = _randomly_cropped(output) if self.training else output
        excess = range_excess(output) + _DARKNESS_SHARE * darkness(output, _LEAST_MEAN)
        terms = {"quality": -self.metric.logits(seen), "range": excess}
        if source is not None:
            guide = to_unit(source)
            terms.update(structure=structure_change(output, guide), hue=hue_change(output, guide))
        return terms


def _randomly_cropped(images: Tensor) -> Tensor:
    """Crop each image at a place of its own, and mirror half of them. The draws stay on the device."""
    count, device = images.shape[0], images.device
    for dim in (2, 3):
        length = images.shape[dim]
        kept = max(MIN_SIDE, int(_CROP * length))
        index = torch.randint(length - kept + 1, (count, 1), device=device) + torch.arange(
            kept, device=device
        )
        if dim == 3:
            index = torch.where(torch.rand(count, 1, device=device) < 0.5, index, length - 1 - index)
        images = images.take_along_dim(index[:, None, :, None] if dim == 2 else index[:, None, None], dim)
    return images
