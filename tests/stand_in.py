"""A tiny random network in DINOv2's layout, on 2x2 patches. It needs no download."""

import hashlib

import safetensors.torch
import torch

from enhtorch.features import backbone, dinov2
from enhtorch.heads import Weights


def write(folder):
    width, random = dinov2.WIDTH, torch.Generator().manual_seed(0)
    shapes = {"embeddings.patch_embeddings.projection": (width, 3, 14, 14)}
    tensors = {"embeddings.cls_token": torch.zeros(1, 1, width)}
    tensors["embeddings.position_embeddings"] = torch.randn(1, 10, width, generator=random)
    for block in (f"encoder.layer.{number}" for number in range(max(backbone.DINOV2_SMALL.blocks))):
        shapes |= {f"{block}.attention.attention.{part}": (12, width) for part in ("query", "key", "value")}
        shapes |= {f"{block}.attention.output.dense": (width, 12), f"{block}.mlp.fc1": (8, width)}
        shapes |= {f"{block}.mlp.fc2": (width, 8), f"{block}.norm1": (width,), f"{block}.norm2": (width,)}
        tensors |= {f"{block}.layer_scale{number}.lambda1": torch.ones(width) for number in (1, 2)}
    for name, shape in shapes.items():
        tensors[f"{name}.weight"] = torch.randn(shape, generator=random) / 20
        tensors[f"{name}.bias"] = torch.zeros(shape[0])
    (folder / "model.safetensors").write_bytes(safetensors.torch.save(tensors))


def use(folder, patch):
    """Its features are brought near those that the shipped head knows."""
    head, statistics = Weights.load("biqme-deep").head, backbone.BackboneStatistics._statistics

    def familiar(self, images):
        low, high = (ends[-len(self.names) :].to(images.device) for ends in (head.low, head.high))
        return torch.lerp(low, high, 0.4 + 0.2 * statistics(self, images).sigmoid())

    familiar.unscaled = statistics
    model = dinov2.MODEL._replace(
        sha256=hashlib.sha256((folder / "model.safetensors").read_bytes()).hexdigest()
    )
    patch.setattr(backbone, "DINOV2_SMALL", backbone.DINOV2_SMALL._replace(model=model, side=28))
    patch.setattr(backbone.BackboneStatistics, "_statistics", familiar)
    patch.setenv("ENHTORCH_BACKBONE", str(folder))
