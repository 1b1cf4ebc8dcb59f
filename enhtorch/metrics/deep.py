"""BIQMEDeep: this project's blind score for real photos, learnt from people's ratings."""

import os

import torch

from enhtorch.features.backbone import default_backbone
from enhtorch.metrics.plus import ExplainingMetric


class BIQMEDeep(ExplainingMetric):
    """A blind score in 0..1 that has learnt from people, and names faults. Higher is better.

    It maps (N, C, H, W) images of any size to (N,) scores. People mostly called photos below 0.4 poor or
    bad, and those above 0.6 good. The method is ours: BIQMEPlus's features and those of a frozen
    DINOv2-small, and an MLP. DINOv2 is an 88 MB download, which needs the `deep` extra. Its
    matrix products follow `torch.set_float32_matmul_precision`, and not autocast.

    Args:
        weights: None for the shipped model, "biqme-tone" for the head that judges how near tone and colour
            are to finished, or a file from the config `deep`, `ratings-deep`, `backbone` or `look`.
        validate: check that float images lie in [0, 1], which waits for the device.
        backbone: a folder with the network's `model.safetensors`. If None, the variable `ENHTORCH_BACKBONE`
            names it, or else it comes from the Hugging Face hub.
        backbone_dtype: torch.float16 or torch.bfloat16 runs the network in half precision.
        short_side: first resize each image to this. The score hardly needs it.
        ignore_bars: judge the picture inside [flat bars][enhtorch.find_picture]. It waits for the device.

    Examples:
        >>> photo, deep = enhtorch.read_image("photo.jpg")[None], enhtorch.BIQMEDeep()
        >>> deep(photo).shape, len(deep.explain(photo))
        (torch.Size([1]), 11)
    """

    _feature_set = "biqme-deep"
    least_pixels = 40_000

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
        *,
        backbone: str | os.PathLike[str] | None = None,
        backbone_dtype: torch.dtype = torch.float32,
        short_side: int | None = None,
        ignore_bars: bool = False,
    ) -> None:
        self._backbone = default_backbone(backbone, backbone_dtype)
        super().__init__(weights, validate, short_side=short_side, ignore_bars=ignore_bars)
        self.protocol = "" if backbone_dtype == torch.float32 else f"backbone in {backbone_dtype}"
