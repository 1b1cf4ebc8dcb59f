"""What a pretrained network sees in its middle layers: BIQMEDeep's own feature family."""

import itertools
import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features import dinov2
from enhtorch.features.base import Feature, View
from enhtorch.io import hub
from enhtorch.ops.modes import can_keep_new_tensors, computed_once, is_transformed, without_autocast
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import resized_levels

_CPU = torch.device("cpu")
_CPU_IMAGES = 4  # More images at once are no faster on a CPU, and each needs 8 MB.
_DTYPES = (torch.float32, torch.float16, torch.bfloat16)


class TunedBlocks:
    """The fine-tuned weights of the last blocks, as `Transformer.last_blocks` gives them."""

    def __init__(self, tensors: tuple[Tensor, ...]) -> None:
        self.tensors = tensors
        self.copies: dict[tuple[torch.device, torch.dtype], tuple[Tensor, ...]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return TunedBlocks, (self.tensors,)

    def on(self, device: torch.device, dtype: torch.dtype) -> tuple[Tensor, ...]:
        if (device, dtype) in self.copies:
            return self.copies[device, dtype]
        with torch.inference_mode(False):
            moved = tuple(values.to(device, dtype) for values in self.tensors)
        if can_keep_new_tensors():
            self.copies[device, dtype] = moved
        return moved


class Backbone(NamedTuple):
    """A pretrained network, and how it is run.

    Attributes:
        side: images are resized to a square of this many pixels.
        blocks: the numbers of the blocks whose tokens are measured, from 1.
        folder: a folder that holds the model's file. If None, the file comes from the Hugging Face hub.
        dtype: the type that the network computes in.
        tuned: fine-tuned values for the last blocks.
    """

    model: hub.Pretrained
    side: int
    blocks: tuple[int, ...]
    folder: str | None = None
    dtype: torch.dtype = torch.float32
    tuned: TunedBlocks | None = None

    def feature_names(self) -> tuple[str, ...]:
        parts = itertools.product(self.blocks, ("mean", "deviation"), range(dinov2.WIDTH))
        return tuple(f"block{block}_{statistic}{channel}" for block, statistic, channel in parts)


# In cross-validation, a side of 336 took twice as long and gained nothing, and later blocks knew the scene.
DINOV2_SMALL = Backbone(dinov2.MODEL, side=224, blocks=(3, 5, 7, 9))
_networks: dict[tuple[Backbone, torch.device], dinov2.Transformer] = {}


def default_backbone(
    folder: str | os.PathLike[str] | None = None, dtype: torch.dtype = torch.float32
) -> Backbone:
    """Return DINOv2-small, from this folder or the one that the environment names, or else from the hub."""
    if dtype not in _DTYPES:
        raise InputError(f"the backbone's dtype must be one of {', '.join(map(str, _DTYPES))}, not {dtype}")
    folder = folder or os.environ.get(hub.FOLDER_VARIABLE)
    return DINOV2_SMALL._replace(
        folder=str(Path(folder).expanduser().absolute()) if folder else None, dtype=dtype
    )


def _network(backbone: Backbone, device: torch.device) -> dinov2.Transformer:
    """Read the file once in each process, and copy the network once to each device and dtype."""
    if backbone.tuned is not None:
        frozen = _network(backbone._replace(tuned=None), device)
        return frozen.with_last_blocks(backbone.tuned.on(device, backbone.dtype))
    if (backbone, device) in _networks:
        return _networks[backbone, device]
    stored = backbone._replace(dtype=torch.float32)
    if (stored, _CPU) not in _networks:
        path = hub.locate(backbone.model, backbone.folder)
        _networks[stored, _CPU] = dinov2.read(path, max(backbone.blocks), backbone.side)
    with torch.inference_mode(False):
        network = _networks[stored, _CPU].to(device, backbone.dtype)
    if can_keep_new_tensors():
        _networks[backbone, device] = network
    return network


class BackboneStatistics(Feature):
    """The mean and the deviation, over positions, of four blocks of DINOv2-small: (N, C, H, W) to (N, 3072).

    The image is resized to 224x224. The frozen network is loaded at its first use, once for each process.

    Args:
        folder: a folder that holds the network's `model.safetensors`. If None, the variable
            `ENHTORCH_BACKBONE` names it, or else it comes from the Hugging Face hub.
        dtype: the type that the network computes in. Half precision is for GPUs.
        validate: check that float images lie in [0, 1], which waits for the device.
        backbone: the whole record of the network, in place of `folder` and `dtype`.

    Examples:
        >>> enhtorch.features.BackboneStatistics()(torch.rand(1, 3, 64, 64)).shape
        torch.Size([1, 3072])
    """

    names = DINOV2_SMALL.feature_names()

    def __init__(
        self,
        folder: str | os.PathLike[str] | None = None,
        dtype: torch.dtype = torch.float32,
        *,
        validate: bool = True,
        backbone: Backbone | None = None,
    ) -> None:
        super().__init__(validate=validate)
        self.backbone = backbone or default_backbone(folder, dtype)
        self.names = self.backbone.feature_names()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An earlier release pickled the folder and the dtype alone.
        backbone = state.get("backbone") or default_backbone(state["folder"], state["dtype"])
        super().__setstate__(state | {"backbone": backbone})

    def network_on(self, device: torch.device) -> dinov2.Transformer:
        self.load_on(device)
        return _network(self.backbone, device)

    @computed_once
    def load_on(self, device: torch.device) -> None:
        _network(self.backbone, device)

    def views_of_photo(self) -> tuple[View, ...]:
        return (View(f"square of {self.backbone.side}", self._squares, self._measure_squares),)

    def _measure(self, pixels: Pixels) -> Tensor:
        return self._measure_squares(self._squares(pixels.rgb))

    def _squares(self, rgb: Tensor) -> Tensor:
        return resized_levels(rgb, self.backbone.side, self.backbone.side)

    def _measure_squares(self, levels: Tensor) -> Tensor:
        images = (levels / 255).to(self.backbone.dtype)
        parts = images.split(_CPU_IMAGES) if images.is_cpu and not is_transformed() else (images,)
        with without_autocast(images.device):
            return torch.cat([self._statistics(part) for part in parts])

    def _statistics(self, images: Tensor) -> Tensor:
        found = []
        for number, tokens in enumerate(dinov2.blocks(images, self.network_on(images.device)), 1):
            if number in self.backbone.blocks:
                mean = tokens.float().mean(1)
                found += [mean, ((tokens - mean[:, None]).square().mean(1) + 1e-8).sqrt()]
        return torch.cat(found, 1)
