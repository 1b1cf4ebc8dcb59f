"""The first blocks of DINOv2-small (Oquab et al., 2024), a vision transformer, as plain torch.

They are tensors and not a module, so that no optimiser, checkpoint or cast of a user's model finds them.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import safetensors
import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.io.hub import Pretrained
from enhtorch.ops.attention import attention

MODEL = Pretrained(
    "facebook/dinov2-small",
    "ed25f3a31f01632728cabb09d1542f84ab7b0056",
    "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
)
WIDTH = 384  # The length of a token in DINOv2-small.
_PATCH = 14  # The side of the patch that a token stands for.
_HEADS = 6  # Its number of attention heads.
_EPSILON = 1e-6  # The epsilon of its layer normalisation.
_MEANS = (0.485, 0.456, 0.406)  # ImageNet's means of R, G and B.
_DEVIATIONS = (0.229, 0.224, 0.225)  # ImageNet's standard deviations of R, G and B.
_LAYERS = 6  # A block has this many layers.
Layer = tuple[Tensor, Tensor]  # A weight and a bias.


class Transformer(NamedTuple):
    """The network's tensors.

    `layers` has six for each block: a norm and two linear layers for the attention, and the same for the MLP.
    """

    class_token: Tensor
    embedding: Layer
    layers: tuple[Layer, ...]

    def to(self, device: torch.device, dtype: torch.dtype) -> "Transformer":
        def moved(layer: Layer) -> Layer:
            return layer[0].to(device, dtype), layer[1].to(device, dtype)

        return Transformer(
            self.class_token.to(device, dtype), moved(self.embedding), tuple(map(moved, self.layers))
        )

    def last_blocks(self, count: int) -> list[Tensor]:
        """Return the weight and the bias of each layer of the last blocks, in turn."""
        return [values for layer in self.layers[-_LAYERS * count :] for values in layer]

    def with_last_blocks(self, tensors: Sequence[Tensor]) -> "Transformer":
        """Return the network with other values for what `last_blocks` gives."""
        layers = tuple(zip(tensors[::2], tensors[1::2]))
        return self._replace(layers=self.layers[: len(self.layers) - len(layers)] + layers)


def read(path: Path, depth: int, side: int) -> Transformer:
    """Read the first `depth` blocks, for square images of this side. The rest of the file is never loaded."""
    with safetensors.safe_open(path, "pt") as file, torch.inference_mode(False), torch.device("cpu"):

        def layer(*names: str, scale: str | None = None) -> Layer:
            weight, bias = (
                torch.cat([file.get_tensor(f"{n}.{part}") for n in names]) for part in ("weight", "bias")
            )
            if scale is None:
                return weight, bias
            factors = file.get_tensor(f"{scale}.lambda1")  # LayerScale, folded into the layer before it.
            return weight * factors[:, None], bias * factors

        layers = []
        for block in (f"encoder.layer.{number}" for number in range(depth)):
            layers += [
                layer(f"{block}.norm1"),
                layer(*(f"{block}.attention.attention.{part}" for part in ("query", "key", "value"))),
                layer(f"{block}.attention.output.dense", scale=f"{block}.layer_scale1"),
                layer(f"{block}.norm2"),
                layer(f"{block}.mlp.fc1"),
                layer(f"{block}.mlp.fc2", scale=f"{block}.layer_scale2"),
            ]
        positions = file.get_tensor("embeddings.position_embeddings")
        class_token = file.get_tensor("embeddings.cls_token") + positions[:, :1]
        embedding = _embedding(*layer("embeddings.patch_embeddings.projection"), positions[:, 1:], side)
    return Transformer(class_token, embedding, tuple(layers))


def _embedding(weight: Tensor, bias: Tensor, positions: Tensor, side: int) -> Layer:
    """Return the layer that maps patches to tokens.

    Its bias holds the position codes and the normalisation.
    """
    means, deviations = (weight.new_tensor(values)[:, None, None] for values in (_MEANS, _DEVIATIONS))
    grid = positions.mT.unflatten(2, (round(positions.shape[1] ** 0.5), -1))
    codes = F.interpolate(grid, side // _PATCH, mode="bicubic").flatten(2).mT
    return (weight / deviations).flatten(1), codes + bias - (weight * means / deviations).sum((1, 2, 3))


def blocks(images: Tensor, model: Transformer) -> Iterator[Tensor]:
    """Yield the (N, patches, WIDTH) tokens after each block, from (N, 3, side, side) images on 0..1."""
    # A product and not a convolution, which CUDA rounds to TF32 unless told otherwise.
    patches = (
        images.unfold(2, _PATCH, _PATCH).unfold(3, _PATCH, _PATCH).movedim(1, 3).flatten(3).flatten(1, 2)
    )
    tokens = F.linear(patches, model.embedding[0]) + model.embedding[1]
    tokens = torch.cat([model.class_token.expand(tokens.shape[0], -1, -1), tokens], 1)
    for first in range(0, len(model.layers), _LAYERS):
        norm1, inputs, output, norm2, widen, narrow = model.layers[first : first + _LAYERS]
        mixed = attention(F.linear(F.layer_norm(tokens, (WIDTH,), *norm1, _EPSILON), *inputs), _HEADS)
        tokens = tokens + F.linear(mixed, *output)
        hidden = F.gelu(F.linear(F.layer_norm(tokens, (WIDTH,), *norm2, _EPSILON), *widen))
        tokens = tokens + F.linear(hidden, *narrow)
        yield tokens[:, 1:]
