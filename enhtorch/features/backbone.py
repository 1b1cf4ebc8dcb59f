"""What a pretrained network sees in its middle layers: BIQMEDeep's own feature family."""

import os

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features import dinov2
from enhtorch.features.base import Feature
from enhtorch.io import hub
from enhtorch.ops.modes import computed_once, is_capturing, is_transformed, without_autocast
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import resize

# By cross-validation: a side of 336 takes twice as long and gains nothing, and later blocks know the scene.
SIDE, BLOCKS = 224, (3, 5, 7, 9)
_CPU, _CPU_IMAGES = torch.device("cpu"), 4  # More at once are no faster there, and each needs 8 MB.
_DTYPES = (torch.float32, torch.float16, torch.bfloat16)
_loaded: dict[tuple[str | None, torch.device, torch.dtype], dinov2.Transformer] = {}


@computed_once
def _load(folder: str | None) -> bool:
    if (folder, _CPU, torch.float32) not in _loaded:
        _loaded[folder, _CPU, torch.float32] = dinov2.read(
            hub.locate(dinov2.MODEL, folder), max(BLOCKS), SIDE
        )
    return True


class BackboneStatistics(Feature):
    """The mean and the deviation, over positions, of four blocks of DINOv2-small: (N, C, H, W) to (N, 3072).

    The image is resized to 224x224. The frozen network is loaded at its first use, once for each process.

    Args:
        folder: one that holds the network's `model.safetensors`. If None, the variable
            `ENHTORCH_BACKBONE` names it, or else it comes from the Hugging Face hub.
        dtype: that the network computes in. Half precision is for GPUs.
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> enhtorch.features.BackboneStatistics()(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 3072])
    """

    names = tuple(
        f"block{block}_{what}{channel}"
        for block in BLOCKS
        for what in ("mean", "deviation")
        for channel in range(dinov2.WIDTH)
    )

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        dtype: torch.dtype = torch.float32,
        *,
        validate: bool = True,
    ) -> None:
        super().__init__(validate=validate)
        if dtype not in _DTYPES:
            raise InputError(
                f"the backbone's dtype must be one of {', '.join(map(str, _DTYPES))}, not {dtype}"
            )
        chosen = folder or os.environ.get(hub.FOLDER_VARIABLE)
        self.folder, self.dtype = os.path.abspath(os.path.expanduser(chosen)) if chosen else None, dtype  # noqa: PTH100, PTH111

    def network_on(self, device: torch.device) -> dinov2.Transformer:
        key = self.folder, device, self.dtype
        _load(self.folder)
        if key not in _loaded:
            with torch.inference_mode(False):
                network = _loaded[self.folder, _CPU, torch.float32].to(device, self.dtype)
            if is_transformed() or is_capturing():  # Such a copy holds no real values.
                return network
            _loaded[key] = network
        return _loaded[key]

    def _measure(self, pixels: Pixels) -> Tensor:
        images = (resize(pixels.rgb.float(), SIDE, SIDE, "cubic") / 255).to(self.dtype)
        parts = images.split(_CPU_IMAGES) if images.is_cpu and not is_transformed() else (images,)
        with without_autocast(images.device):
            return torch.cat([self._statistics(part) for part in parts])

    def _statistics(self, images: Tensor) -> Tensor:
        found = []
        for number, tokens in enumerate(dinov2.blocks(images, self.network_on(images.device)), 1):
            if number in BLOCKS:
                mean = tokens.float().mean(1)
                found += [mean, ((tokens - mean[:, None]).square().mean(1) + 1e-8).sqrt()]
        return torch.cat(found, 1)
